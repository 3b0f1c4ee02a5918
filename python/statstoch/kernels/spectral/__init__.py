"""The spectral kernels over an array library: with cuFFT on a GPU, and with NumPy as the reference."""
