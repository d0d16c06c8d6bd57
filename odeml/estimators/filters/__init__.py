"""Kalman filters on the states augmented by the parameters."""
