"""Importing Pyomo without the libraries that it would drag in."""

import sys
import threading
from importlib import import_module

# Once one of these is imported, Pyomo imports much of the rest of it: `scipy.stats` alone costs more than a small fit.
_NOT_NEEDED_BY_PYOMO = ("scipy", "matplotlib")


def import_pyomo() -> None:
    """Import Pyomo so that it loads its parts of SciPy and Matplotlib when it uses them, as it does other libraries'.

    That takes hiding them for a moment. Another thread could notice, so beside one Pyomo is left to its own way.
    """
    if "pyomo" in sys.modules or threading.active_count() > 1:
        return
    hidden = {name: sys.modules.pop(name) for name in _NOT_NEEDED_BY_PYOMO if name in sys.modules}
    try:
        dependencies = import_module("pyomo.common.dependencies")
    finally:
        sys.modules.update(hidden)
    # Pyomo also watches for their later import.
    for name in _NOT_NEEDED_BY_PYOMO:
        dependencies.DeferredImportCallbackFinder._callbacks.pop(name, None)
