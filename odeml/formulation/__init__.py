"""A Model and a Dataset to a Pyomo model."""

from odeml.runtime.imports import import_pyomo

import_pyomo()
