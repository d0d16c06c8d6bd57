"""The square-root filters' steps and the smoother, for Numba."""
