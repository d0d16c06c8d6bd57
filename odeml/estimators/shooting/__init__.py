"""Bock's multiple shooting."""
