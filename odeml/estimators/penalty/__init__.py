"""The penalty cost, in which the equations may be violated at a price, and its minimisation."""
