"""The factorisation of a band, for Numba."""
