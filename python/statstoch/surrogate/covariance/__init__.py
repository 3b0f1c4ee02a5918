"""What the closures of the whole covariance share: the local one and the matrix one."""
