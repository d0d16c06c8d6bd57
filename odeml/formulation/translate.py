"""The language's primitives as Pyomo expressions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr

from odeml.basics.functions import ARITHMETIC
from odeml.basics.vectorized import numpy_primitives
from odeml.likelihood.special import Maths


def _divide(numerator: Any, denominator: Any) -> Any:
    if type(denominator) in native_types and denominator == 0:
        return numerator * math.inf
    return numerator / denominator


_SPECIAL: dict[str, Callable[..., Any]] = {"if": expr.Expr_if, "pow": pow, "abs": abs, "divide": _divide}


def pyomo_primitives(name: str) -> Callable[..., Any]:
    if name in ARITHMETIC:
        return ARITHMETIC[name]
    symbolic = _SPECIAL.get(name) or getattr(expr, name)

    def apply(*arguments: Any) -> Any:
        if any(type(argument) not in native_types for argument in arguments):
            return symbolic(*arguments)
        # Plain numbers give NaN outside a function's domain, as they do inside a template.
        with np.errstate(all="ignore"):
            return float(numpy_primitives(name)(*arguments))

    return apply


PYOMO = Maths(pyomo_primitives)
