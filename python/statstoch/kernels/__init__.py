"""Array dispatch, torch operators, the NumPy reference and the compiled modules."""
