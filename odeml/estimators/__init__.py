"""Estimators go from one start to a local optimum, and no further. `odeml.methods` pairs them with the search."""
