"""The kernels on this machine: timed beside their peers, and checked against the reference."""
