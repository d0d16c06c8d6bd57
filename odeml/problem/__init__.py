"""A model with its data: the unknowns, their natural scales and time grids, a start, and a solution."""
