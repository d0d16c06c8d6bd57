"""Fit differential equations to noisy, partial time series.

What is named in `__all__` is the public interface; the modules below it may change. Names are imported
when first used, so that the command line starts at once.
"""

import sys

# `python -m odeml` puts the current folder first on the path, where a file beside the data would pass for a module.
# It stays only if this package was found in it. Until Python has found `__main__`, the program's name is "-m".
if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in ("odeml", "-modeml") and not sys.flags.safe_path:
    import os

    if sys.path[0] != os.path.dirname(__path__[0]):
        del sys.path[0]

from importlib import import_module
from typing import TYPE_CHECKING, Any

from odeml.errors import DataError, ModelError, NumericalError, OdemlError, OptionError

if TYPE_CHECKING:
    from odeml.api.fitting import Problem, fit, formulate
    from odeml.api.simulating import simulate
    from odeml.api.studies import Analysis, basin, compare, diagnose, landscape, observability, profile, rank, sample
    from odeml.api.tasks import score
    from odeml.estimators.filters.online import Filter
    from odeml.formats.loading import import_problem, load
    from odeml.language import Model, parse
    from odeml.result import Result, load_result

__version__ = "0.1.0"
__all__ = [
    "Analysis",
    "DataError",
    "Filter",
    "Model",
    "ModelError",
    "NumericalError",
    "OdemlError",
    "OptionError",
    "Problem",
    "Result",
    "basin",
    "compare",
    "diagnose",
    "fit",
    "formulate",
    "import_problem",
    "landscape",
    "load",
    "load_result",
    "observability",
    "parse",
    "profile",
    "rank",
    "sample",
    "score",
    "simulate",
]
_NAMES_BY_MODULE = {
    "api.fitting": ("Problem", "fit", "formulate"),
    "api.simulating": ("simulate",),
    "api.studies": (
        "Analysis",
        "basin",
        "compare",
        "diagnose",
        "landscape",
        "observability",
        "profile",
        "rank",
        "sample",
    ),
    "api.tasks": ("score",),
    "estimators.filters.online": ("Filter",),
    "formats.loading": ("import_problem", "load"),
    "language": ("Model", "parse"),
    "result": ("Result", "load_result"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"odeml.{module}"), name)
    raise AttributeError(f"module 'odeml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
