"""The local closure, of a Lorenz-96 ring of any length."""
