"""A Model and a Dataset to a Pyomo model."""
