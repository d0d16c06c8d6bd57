"""The filters' steps and the smoother: loops for Numba, and their record."""
