"""A Pyomo model to residuals, constraints and their exact sparse derivatives. It knows no ODEs.

Each template expression is differentiated once and evaluated over its whole index set at a time.
"""

from odeml.runtime.imports import import_pyomo

import_pyomo()
