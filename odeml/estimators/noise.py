"""Minimising a cost whose noise is not all known. Every estimator but the filters does it this way.

The noise's parameters are unknowns of the same optimisation. Two things cannot be, and alternate with it: the weight
of a column that states no noise, and the noise of a fit with soft equations, whose likelihood has no maximum, since
the states could pass through the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from odeml.basics.vectorized import Array
from odeml.inference.likelihood import informative_counts, own_size
from odeml.inference.noise_fit import MOST_TAKEN, degenerate, fit_noise
from odeml.options.names import weights_by_name
from odeml.problem.floor import LEAST_NOISE, noise_floor, signal_size
from odeml.problem.noise_parts import mixes_noises
from odeml.problem.rows import Reading
from odeml.problem.task import Task
from odeml.solvers.monitor import Outcome

MOST_ROUNDS, SETTLED = 60, 1e-5
# Equations are soft if their give takes more than this share of a column's degrees of freedom.
SOFT = 0.05


@dataclass(frozen=True)
class NoiseLevels:
    """The unknowns, of which only the noise's count; each column's weight; and the variance of a weighted residual."""

    parameters: Array
    weights: dict[str, float]
    unit_variance: float

    def is_near(self, other: "NoiseLevels") -> bool:
        ours, theirs = (
            [*levels.parameters, *levels.weights.values(), levels.unit_variance] for levels in (self, other)
        )
        return bool(np.allclose(ours, theirs, rtol=SETTLED, atol=0))


class NoisyFit(Protocol):
    """`adjustable` are the columns whose weights are to be found. `taken` is left for the error bars.

    If it `constrains_noise`, as a changed Pyomo model may, the noise cannot be estimated apart from the rest.
    """

    task: Task
    adjustable: list[str]
    needs_unit_variance: bool
    constrains_noise: bool
    taken: dict[str, float]

    def reading(self, x: Array) -> Reading: ...

    def cost(self, x: Array) -> float: ...

    def noise_levels(self, x: Array) -> NoiseLevels: ...

    def with_noise_levels(self, x: Array, levels: NoiseLevels) -> Array: ...

    def give(self, x: Array) -> dict[str, float]:
        """Give the share of each column's degrees of freedom that violating the equations takes."""


def adjustable_columns(task: Task) -> list[str]:
    """List the columns that state no noise beside others that do, unless the user has settled their weight."""
    asked, model = task.options.cost, task.model
    given = weights_by_name("data_weight", asked.data_weight, dict.fromkeys(model.columns, np.nan))
    as_given = task.options.method == "penalty" and asked.alpha is not None
    return [
        o.column
        for o in model.observables
        if mixes_noises(task) and not task.approximate and not o.states_noise and np.isnan(given[o.column])
        if not as_given or task.dataset.sides(o.column).any()
    ]


def needs_unit_variance(task: Task) -> bool:
    return not task.approximate and bool(task.priors or task.dataset.is_censored)


def _estimated(fit: NoisyFit, x: Array, which: Array, from_floor: bool = False) -> NoiseLevels:
    """Estimate the unknowns `which` and the weights from the residuals or, before there are any, from the noise
    floor."""
    task, reading, weights = fit.task, fit.reading(x), fit.noise_levels(x).weights
    counts = {o.column: informative_counts(reading, o).sum() + 1e-9 for o in task.model.observables}
    variances = {}
    for o in (o for o in task.model.observables if not o.states_noise):
        left = 1 - min(fit.taken.get(o.column, 0.0), MOST_TAKEN)
        size = noise_floor(task.dataset, o).size if from_floor else own_size(reading, o) / np.sqrt(left)
        variances[o.column] = max(size, LEAST_NOISE * signal_size(task.dataset, o)) ** 2
    stated = [column for column in counts if column not in variances]
    basis = {column: weights[column] * variances.get(column, 1.0) for column in stated or counts}
    unit = (
        task.unit_variance
        or float(np.average(list(basis.values()), weights=[counts[column] for column in basis]))
        or 1.0
    )
    parameters = reading.parameters if from_floor else fit_noise(reading, which, fit.taken)
    return NoiseLevels(parameters, weights | {column: unit / variances[column] for column in fit.adjustable}, unit)


def with_weights_estimated(fit: NoisyFit, x: Array) -> Array:
    """Settle what is left of the noise at a minimum over all unknowns."""
    return fit.with_noise_levels(x, _estimated(fit, x, np.zeros(len(fit.task.unknowns), bool)))


def minimise_with_noise(
    fit: NoisyFit, x: Array, minimise: Callable[[Array, Array, bool], Outcome], warm: bool
) -> Outcome:
    """Call `minimise(x, held, is_first)`, with the unknowns `held` kept still, until the noise agrees with the fit.

    A `warm` x is near the optimum, so its residuals already tell the noise.
    """
    free, fit.taken = fit.task.is_free & fit.task.is_noise, {}
    if not (free.any() or fit.adjustable or fit.needs_unit_variance):
        return minimise(x, free, True)

    def updated(x: Array, which: Array) -> tuple[Array, Array, bool]:
        """Give x with the noise estimated, what to hold next, and whether nothing has changed."""
        if (which.any() or fit.adjustable or fit.needs_unit_variance) and (give := fit.give(x)):
            fit.taken = give if fit.taken or max(give.values()) > SOFT else {}
        before, levels = fit.noise_levels(x), _estimated(fit, x, which)
        x = fit.with_noise_levels(x, levels)
        settled = levels.is_near(
            before if fit.needs_unit_variance else replace(before, unit_variance=levels.unit_variance)
        )
        return x, free if fit.taken else degenerate(fit.reading(x), free), settled

    x = updated(x, free)[0] if warm else fit.with_noise_levels(x, _estimated(fit, x, free, from_floor=True))
    # Far from the optimum, a solver would gain more by shrinking the noise than by meeting the equations.
    held, alternating = free & (not fit.constrains_noise), False
    for number in range(MOST_ROUNDS):
        outcome = minimise(x, held, number == 0)
        if not outcome.converged and number and (free & ~held).any() and not fit.constrains_noise:
            held, alternating = free, True
            continue
        x, next_held, settled = updated(outcome.x, held if outcome.converged else free)
        next_held = free if alternating else next_held & (not fit.constrains_noise)
        if not outcome.converged or (settled and (next_held >= held).all()):
            return replace(outcome, x=x, cost=fit.cost(x))
        held = next_held
    return replace(outcome, x=x, cost=fit.cost(x), reason=f"the noise still changed after {MOST_ROUNDS} rounds")
