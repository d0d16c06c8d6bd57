"""Analyses of a model alone, on simulated experiments whose truth is known."""
