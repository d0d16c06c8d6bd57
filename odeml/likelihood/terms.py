"""What one measurement, or one prior, adds to a cost: -2 log likelihood, for any back end."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from odeml.likelihood.distribution import Distribution, Information, Noise
from odeml.likelihood.lognormal import Lognormal
from odeml.likelihood.normal import Normal
from odeml.likelihood.prior import Prior
from odeml.likelihood.special import Maths

BELOW, EXACT, ABOVE = -1, 0, 1


@dataclass(frozen=True)
class Term:
    """The square of `residual`; or else `cost`, with the `information` that stands in for its curvature."""

    residual: Any = None
    cost: Any = None
    information: Information = field(default_factory=list)


def _scored(f: Maths, distribution: Distribution, cost: Any, y: Any, arguments: Sequence[Any], for_errors: Any) -> Term:
    (weight, location), *others = distribution.information(f, y, *arguments)
    if (for_steps := distribution.step_weight(f, y, *arguments)) is not None:
        weight = for_errors * weight + (1 - for_errors) * for_steps
    return Term(cost=cost, information=[(weight, location), *others])


def square_term(f: Maths, noise: Normal, y: Any, side: int, mean: Any, sd: Any = None) -> Term:
    """Give the term of normal noise whose size does not move. A censored value counts only if the mean violates it."""
    gap = noise.gap(f, y, mean)
    if side:
        gap = f.where(side * gap > 0, gap, 0.0)
    return Term(residual=gap if sd is None else f.divide(gap, sd))


def likelihood_term(f: Maths, noise: Noise, y: Any, side: int, arguments: Sequence[Any], for_errors: Any) -> Term:
    """Give the term of any noise. `for_errors` is 1 for the weights of error bars, and 0 for those of steps."""
    if not side:
        return _scored(f, noise, noise.cost(f, y, *arguments), y, arguments, for_errors)
    chance = noise.log_tail(f, side == ABOVE, y, *arguments)
    # For a normal tail this is the curvature at both extremes, and within 10% of it between.
    return Term(cost=-2 * chance, information=[((1 + f.exp(chance)) / (1e-12 - 2 * chance), chance)])


def prior_term(f: Maths, prior: Prior, value: Any, for_errors: Any) -> Term:
    """Give the term of a prior, which is about 0 at its peak."""
    distribution, arguments = prior.distribution, prior.arguments
    if type(distribution) is Normal:
        return square_term(f, distribution, value, EXACT, *arguments)
    # A lognormal's cost leaves out the 1 / y of its density, which for a measurement is constant.
    is_lognormal = isinstance(distribution, Lognormal)
    cost = (
        -2 * distribution.log_density(f, value, *arguments) if is_lognormal else distribution.cost(f, value, *arguments)
    )
    return _scored(f, distribution, cost + 2 * prior.peak, value, arguments, for_errors)
