"""Special functions made of elementary ones, so that Pyomo, CasADi and NumPy all evaluate and differentiate them.

Both branches of `where` are always evaluated, so each is given arguments at which it has a value. Pyomo walks an
expression as a tree, so no formula here uses a part twice within a recurrence.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from odeml.basics.functions import Primitives

# Stirling's series is exact to double precision this far from zero, so its argument is shifted by this.
SHIFT = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
LOG_2_PI = math.log(2 * math.pi)
# The double exponential rule for a decaying function on the half line: s = exp(t - exp(-t)), on an even grid of t.
_STEP = 0.08
_GRID = np.arange(-3.4, 5.4, _STEP)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_RULE = list(zip(_NODES.tolist(), (_STEP * _NODES * (1 + np.exp(-_GRID))).tolist()))


def _horner(coefficients: Sequence[float], x: Any) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


@cache
def _erfc_coefficients() -> list[float]:
    """Fit log(erfc(u) exp(u^2) / t), with t = 2 / (2 + u), by a polynomial in 2 t - 1."""
    from scipy.special import erfcx

    fit = Chebyshev.interpolate(lambda v: np.log(erfcx(4 / (v + 1) - 2) * 2 / (v + 1)), 26)
    return np.array(fit.convert(kind=Polynomial).coef, float).tolist()


def _stirling_rest(x: Any) -> Any:
    return _horner(_STIRLING, 1 / (x * x)) / x


class Maths:
    """The functions that densities are written in, for the back end that has these primitives."""

    def __init__(self, primitives: Primitives) -> None:
        self.log, self.exp, self.sqrt, self.where, self.divide = map(primitives, ("log", "exp", "sqrt", "if", "divide"))

    def size(self, x: Any) -> Any:
        """Give |x|, with the slope 1 at zero, so that a smooth function of it and of x's sign keeps its slope."""
        return self.where(x < 0, -x, x)

    def at_least(self, x: Any, least: float) -> Any:
        return self.where(x > least, x, least)

    def log1p(self, x: Any) -> Any:
        return self.where(x * x < 1e-6, x * _horner((1, -1 / 2, 1 / 3, -1 / 4, 1 / 5), x), self.log(1 + x))

    def times_log(self, n: Any, x: Any) -> Any:
        """Give n log(x) for a count n; it is 0 for n = 0, whatever x is."""
        return n * self.log(self.where(n > 0, x, 1.0))

    def log_gamma(self, x: Any) -> Any:
        s = x + SHIFT
        shifts = math.prod(x + j for j in range(SHIFT))
        return (s - 0.5) * self.log(s) - s + LOG_2_PI / 2 + _stirling_rest(s) - self.log(shifts)

    def log_rising(self, x: Any, n: Any) -> Any:
        """Give log_gamma(x + n) - log_gamma(x), without the cancellation of a large x."""
        s = x + SHIFT
        shifts = math.prod(1 + self.divide(n, x + j) for j in range(SHIFT))
        rest = _stirling_rest(s + n) - _stirling_rest(s) - self.log(shifts)
        return (s - 0.5) * self.log1p(n / s) + n * (self.log(s + n) - 1) + rest

    def digamma(self, x: Any) -> Any:
        s = x + SHIFT
        series = _horner((0, 1 / 12, -1 / 120, 1 / 252, -1 / 240), 1 / (s * s))
        return self.log(s) - 0.5 / s - series - sum(self.divide(1.0, x + j) for j in range(SHIFT))

    def trigamma(self, x: Any) -> Any:
        s = x + SHIFT
        series = _horner((1, 1 / 6, -1 / 30, 1 / 42, -1 / 30), 1 / (s * s)) / s
        return series + 0.5 / (s * s) + sum(self.divide(1.0, (x + j) * (x + j)) for j in range(SHIFT))

    def side_of(self, is_smaller: Any, log_smaller: Any) -> Any:
        """From the log probability of the smaller side of a distribution, give that or the other side's."""
        return self.where(is_smaller, log_smaller, self.log1p(-self.exp(log_smaller)))

    def log_normal_below(self, z: Any) -> Any:
        u = self.size(z) / math.sqrt(2)
        t = 2 / (2 + u)
        return self.side_of(z < 0, self.log(t / 2) - u * u + _horner(_erfc_coefficients(), 2 * t - 1))

    def _log_tail(self, fall: Callable[[Any], Any], slope: Any, curvature: Any) -> Any:
        """Integrate exp(fall(s)) over s > 0, for a concave `fall` that starts at 0 with that slope and curvature."""
        length = 1 / (slope + self.sqrt(curvature))
        return self.log(length * sum(weight * self.exp(fall(node * length)) for node, weight in _RULE))

    def log_beta_below(self, a: Any, b: Any, x: Any, rest: Any) -> Any:
        """Give the log of the regularised incomplete beta function at x, where `rest` is 1 - x.

        The density of logit(x) is log-concave, and is integrated away from its mode.
        """
        is_left = x * b < rest * a
        a, b, x, rest = (self.where(is_left, *pair) for pair in ((a, b), (b, a), (x, rest), (rest, x)))
        x = self.at_least(x, 1e-100)
        density = a * self.log(x) + b * self.log1p(-x) + self.log_rising(b, a) - self.log_gamma(a)
        tail = self._log_tail(
            lambda s: -a * s - (a + b) * self.log(rest + x * self.exp(-s)), a * rest - b * x, (a + b) * x * rest
        )
        return self.side_of(is_left, density + tail)

    def log_gamma_side(self, a: Any, x: Any, above: bool) -> Any:
        """Give the log of the regularised incomplete gamma function: the lower one, or the upper if `above`."""
        x = self.at_least(x, 1e-100)
        outwards = self.where(x < a, -1.0, 1.0)
        density = a * self.log(x) - x - self.log_gamma(a)
        tail = self._log_tail(lambda s: a * outwards * s - x * (self.exp(outwards * s) - 1), outwards * (x - a), x)
        return self.side_of(x >= a if above else x < a, density + tail)


NUMPY = Maths(lambda name: getattr(np, "where" if name == "if" else name))
