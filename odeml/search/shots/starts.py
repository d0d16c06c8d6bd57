"""Where shots start: independent draws, and restarts from good minima."""

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.shooting.descent import Limits
from odeml.estimators.shooting.single import SingleShooting
from odeml.language.expressions import Symbol
from odeml.language.model import bounds_of
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.scales import scales_of, variation
from odeml.problem.start import Start
from odeml.problem.unknowns import is_wide
from odeml.search.shots.tuning import (
    DECADES_BELOW,
    MOST_DECADES,
    NEAR_DECADES,
    OTHER_SIGN,
    REDRAWN,
    SHAKES,
    USUAL_DECADES,
)


def _least_noises(shooting: SingleShooting) -> Array:
    """Give the size below which a noise is no more than the integrator's error, for each unknown that is one."""
    task, found = shooting.task, np.zeros(len(shooting.task.unknowns))
    for own in (o for o in task.model.observables if o.size_parameters and isinstance(o.arguments[0], Symbol)):
        found[task.row_unknowns(own.arguments[0])] = LEAST_NOISE * signal_size(task.dataset, own)
    return np.append((found * task.is_noise)[shooting.free], np.zeros(len(shooting.firsts)))


class Starts:
    """`given` has the model's own starts, and the first states that the data suggest."""

    def __init__(self, shooting: SingleShooting, guess: Start, rng: np.random.Generator) -> None:
        task, self._rng, self._shapes = shooting.task, rng, shooting.shapes
        unknowns, states = [task.unknowns[k] for k in shooting.free], [k for _, k in shooting.firsts]
        bounds = bounds_of([*(u.parameter for u in unknowns), *(task.model.states[k] for k in states)])
        lower, upper = np.reshape(bounds, (-1, 2)).T
        lower = np.where((least := _least_noises(shooting)) > 0, least.clip(lower, upper), lower)
        self.given, scales = shooting.values_of(guess).clip(lower, upper), scales_of(task)
        self._is_state = np.arange(shooting.n) >= len(unknowns)
        self._is_measured = np.append(np.zeros(len(unknowns), bool), variation(guess)[states] > 0).astype(bool)
        self.is_noise = np.append(task.is_noise[shooting.free], np.zeros(len(states), bool))
        self._is_known = np.array([u.start_given for u in unknowns] + [True] * len(states), bool) & (self.given != 0)
        self._is_bounded = np.array([not is_wide(*pair) for pair in zip(lower, upper)], bool)
        widths = np.where(self._is_bounded, (upper - lower) / 10, 1.0)[: len(unknowns)]
        sizes = np.append(
            np.where(self._is_known[: len(unknowns)], np.fmin(widths, np.abs(self.given[: len(unknowns)])), widths),
            scales.sizes[states],
        )
        self.limits = Limits(
            lower, upper, np.array([u.parameter.log for u in unknowns] + [False] * len(states), bool), sizes
        )
        # What a rate, an amount or a plain number is likely to be.
        levels = [np.nanmax(np.abs(task.dataset.column(column))) or 1.0 for column in task.model.columns]
        natural = [1.0, 1 / scales.time, 1 / scales.time, float(np.median(levels))]
        # Where amounts are far from 1, so is the rate at which two of them react.
        largest = max(np.abs(path.states).max() for path in guess.paths) or 1.0
        self._natural = np.array(natural + [1 / (scales.time * largest)] * int(abs(np.log10(largest)) > NEAR_DECADES))
        self._priors = {j: task.priors[k].draws for j, k in enumerate(shooting.free.tolist()) if k in task.priors}

    def _on_log_scale(self, low: Array, high: Array) -> Array:
        return np.exp(self._rng.uniform(size=len(low)) * np.log(high / low)) * low

    @np.errstate(all="ignore")
    def independent(self) -> Array:
        """Draw evenly within the bounds, evenly in their decades, or near natural sizes. No two values are equal."""
        rng, (lower, upper, is_log, sizes) = self._rng, vars(self.limits).values()
        n, reach, way = len(lower), np.maximum(np.abs(lower), np.abs(upper)), rng.integers(4)
        centres = np.where(
            self._is_known & ((way < 3) | self._is_state), np.abs(self.given), rng.choice(self._natural, n)
        )
        centres = np.where(self._is_state & ~self._is_known, sizes, centres)
        usual = np.where(self._is_known, np.sign(self.given), 1.0)
        signs = np.where(
            lower >= 0, 1.0, np.where(upper <= 0, -1.0, usual * np.where(rng.random(n) < OTHER_SIGN, -1, 1))
        )
        least = np.where(lower * upper > 0, np.minimum(np.abs(lower), np.abs(upper)), np.maximum(lower, 0.0))
        near = signs * centres * 10 ** rng.uniform(-NEAR_DECADES, NEAR_DECADES, n)
        top = np.where(np.isfinite(reach), reach, np.maximum(centres, least) * 10**DECADES_BELOW)
        bottom = np.where(
            least > 0, least, np.where(self._is_bounded, top, np.minimum(top, centres)) / 10**DECADES_BELOW
        )
        spread, even = signs * self._on_log_scale(bottom, top), lower + rng.random(n) * (upper - lower)
        has_range = self._is_bounded | (is_log & (least > 0) & np.isfinite(upper))
        even = np.where(is_log, spread, even)
        found = [
            np.where(has_range, even, near),
            np.where(has_range | (rng.random(n) < 0.5), spread, near),
            near,
            near,
        ][way]
        found = np.where(
            (found > lower) & (found < upper), found, np.where(self._is_bounded, even, spread.clip(lower, upper))
        )
        for place, draws in self._priors.items():
            found[place] = rng.choice(draws) if len(draws) and way % 2 == 0 else found[place]
        nearby = self.given + 0.05 * sizes * rng.standard_normal(n)
        return np.where(self.is_noise, self.given, np.where(self._is_measured, nearby, found)).clip(lower, upper)

    @np.errstate(all="ignore")
    def restart(self, values: Array) -> Array:
        """Draw some values of a minimum anew, or shake them all."""
        rng, (lower, upper, is_log, sizes) = self._rng, vars(self.limits).values()
        movable = self._shapes if self._shapes.any() else ~self.is_noise
        if (way := rng.integers(2 + len(SHAKES))) < 2:
            changed = movable & (rng.random(len(values)) < REDRAWN)
            changed[rng.choice(np.flatnonzero(movable)) if movable.any() else []] = True
            # A value that has run to a bound may have lost all effect, so that only a new draw brings it back.
            changed |= movable & (way == 1) & ((values <= lower) | (values >= upper)) & (rng.random(len(values)) < 0.5)
            return np.where(changed, self.independent(), values)
        shake = SHAKES[way - 2] * rng.standard_normal(len(values))
        decades = np.fmin(np.where(lower > 0, np.log10(upper / lower), USUAL_DECADES), MOST_DECADES)
        is_scaled = is_log | ((lower >= 0) & (values > 0))
        found = np.where(
            is_scaled, values * 10 ** (shake * decades), values + 10 * shake * np.maximum(sizes, np.abs(values) / 3)
        )
        return np.where(movable, found, values).clip(lower, upper)
