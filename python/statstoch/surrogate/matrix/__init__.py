"""The matrix closure, of any quadratic system with a few dozen variables."""
