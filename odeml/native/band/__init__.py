"""The Cholesky factors of a band, solves with them and entries of the inverse: loops for Numba, and their record."""
