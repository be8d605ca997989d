"""Transforms by FFTW or SciPy, on tiles of lines that NumPy moves."""
