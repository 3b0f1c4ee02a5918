"""The local closure, of a Lorenz-96 lattice of any size."""
