"""Optimisers and linear algebra. They know only the compiler's Program."""
