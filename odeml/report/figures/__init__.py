"""Matplotlib figures of fits and analyses."""
