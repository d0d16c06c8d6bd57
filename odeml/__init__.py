"""Fit differential equations to noisy, partial time series.

What is named in `__all__` is the public interface; the modules below it may change. Names are imported
when first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from odeml.errors import DataError, ModelError, NumericalError, OdemlError, OptionError

if TYPE_CHECKING:
    from odeml.api.fitting import Filter, Problem, fit, formulate, score, simulate
    from odeml.api.studies import Analysis, basin, compare, diagnose, landscape, observability, profile, rank, sample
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


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in ("formats.loading", "language", "result", "api.fitting", "api.studies"):
            if name in (module := import_module(f"odeml.{home}")).__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'odeml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
