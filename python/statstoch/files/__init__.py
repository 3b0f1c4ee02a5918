"""Users' files: each format becomes named, masked arrays, from which series, ensembles and statistics are read."""
