"""The space that shots search: the free parameters and first states, with their bounds, and random points in it."""

from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.estimators.shooting.descent import Limits
from odeml.estimators.shooting.single import SingleShooting
from odeml.language.expressions import Symbol
from odeml.language.model import bounds_of
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.scales import scales_of, variation
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.problem.unknowns import is_wide


@dataclass(frozen=True)
class Tuning:
    # Draws near a natural size lie within so many decades of it; those below a bound reach down so many.
    near_decades: float = 1.5
    decades_below: float = 4.0
    # This share of the draws of a value that may have either sign takes the less likely one.
    other_sign: float = 0.25
    # A measured first state is drawn within about this share of its size from the data.
    measured_scatter: float = 0.05
    # A restart draws this share of the values anew, or shakes all by one of these shares of their range.
    redrawn: float = 0.2
    shakes: tuple[float, ...] = (0.05, 0.15)
    # No range counts as more decades than this.
    most_decades: float = 10.0


TUNING = Tuning()


class SearchSpace:
    """A point has the free parameters, then the free first states. `given` has their starts, or the data's values."""

    def __init__(self, shooting: SingleShooting, guess: Start, rng: np.random.Generator) -> None:
        task = shooting.task
        unknowns = [task.unknowns[k] for k in shooting.free]
        states = [k for _, k in shooting.firsts]

        def joined(of_parameters: object, of_states: object, kind: type = bool) -> Array:
            parts = np.broadcast_to(of_parameters, len(unknowns)), np.broadcast_to(of_states, len(states))  # type: ignore[call-overload]
            return np.concatenate(parts).astype(kind)

        bounds = bounds_of([*(unknown.parameter for unknown in unknowns), *(task.model.states[k] for k in states)])
        lower, upper = np.reshape(bounds, (-1, 2)).T
        least_noises = joined(_least_noises(task)[shooting.free], 0.0, float)
        lower = np.where(least_noises > 0, least_noises.clip(lower, upper), lower)
        self.rng = rng
        self.given = shooting.values_of(guess).clip(lower, upper)
        self._shapes_states = shooting.shapes
        self._is_state = joined(False, True)
        self._is_measured = joined(False, variation(guess)[states] > 0)
        self._is_noise = joined(task.is_noise[shooting.free], False)
        self._has_start = joined([unknown.start_given for unknown in unknowns], True) & (self.given != 0)
        self._is_bounded = np.array([not is_wide(*pair) for pair in zip(lower, upper)], bool)
        sizes = np.where(self._is_bounded, (upper - lower) / 10, 1.0)
        sizes = np.where(self._has_start, np.fmin(sizes, np.abs(self.given)), sizes)
        sizes[self._is_state] = scales_of(task).sizes[states]
        self.limits = Limits(lower, upper, joined([unknown.parameter.log for unknown in unknowns], False), sizes)
        self._natural_sizes = _natural_sizes(task, guess)
        self._prior_draws = {
            place: task.priors[k].draws for place, k in enumerate(shooting.free.tolist()) if k in task.priors
        }

    @np.errstate(all="ignore")
    def independent(self) -> Array:
        """Draw a point in one of four ways: evenly within the bounds, evenly in their decades, near the values' own
        starts, or near natural sizes. No two values are equal, so no symmetry holds the shot on a saddle."""
        rng = self.rng
        limits = self.limits
        way = ("evenly", "by decades", "near starts", "near natural sizes")[rng.integers(4)]
        centres = self._centres(uses_starts=way != "near natural sizes")
        signs = self._signs()
        near = signs * centres * 10 ** rng.uniform(-TUNING.near_decades, TUNING.near_decades, len(centres))
        by_decades = signs * self._in_decades(centres)
        evenly = limits.lower + rng.random(len(centres)) * (limits.upper - limits.lower)
        evenly = np.where(limits.is_log, by_decades, evenly)
        has_range = self._is_bounded | (limits.is_log & (limits.lower > 0) & np.isfinite(limits.upper))
        takes_decades = has_range | (rng.random(len(centres)) < 0.5)
        point = near
        if way == "evenly":
            point = np.where(has_range, evenly, near)
        elif way == "by decades":
            point = np.where(takes_decades, by_decades, near)
        is_inside = (point > limits.lower) & (point < limits.upper)
        point = np.where(is_inside, point, np.where(self._is_bounded, evenly, by_decades))
        for place, draws in self._prior_draws.items():
            if len(draws) and way in ("evenly", "near starts"):
                point[place] = rng.choice(draws)
        near_the_data = self.given + TUNING.measured_scatter * limits.sizes * rng.standard_normal(len(point))
        point = np.where(self._is_measured, near_the_data, point)
        return np.where(self._is_noise, self.given, point).clip(limits.lower, limits.upper)

    def near(self, values: Array) -> Array:
        """Draw some of a minimum's values anew, or shake them all."""
        movable = self._shapes_states if self._shapes_states.any() else ~self._is_noise
        way = self.rng.integers(2 + len(TUNING.shakes))
        if way < 2:
            return self._redrawn(values, movable, frees_bounds=way == 1)
        return self._shaken(values, movable, TUNING.shakes[way - 2])

    def _redrawn(self, values: Array, movable: Array, frees_bounds: bool) -> Array:
        rng = self.rng
        is_redrawn = movable & (rng.random(len(values)) < TUNING.redrawn)
        if movable.any():
            is_redrawn[rng.choice(np.flatnonzero(movable))] = True
        # A value that has run to a bound may have lost all effect, so that only a new draw brings it back.
        on_bound = (values <= self.limits.lower) | (values >= self.limits.upper)
        is_redrawn |= movable & frees_bounds & on_bound & (rng.random(len(values)) < 0.5)
        return np.where(is_redrawn, self.independent(), values)

    @np.errstate(all="ignore")
    def _shaken(self, values: Array, movable: Array, size: float) -> Array:
        limits = self.limits
        shakes = size * self.rng.standard_normal(len(values))
        decades = np.where(limits.lower > 0, np.log10(limits.upper / limits.lower), TUNING.decades_below)
        scaled = values * 10 ** (shakes * np.fmin(decades, TUNING.most_decades))
        # A size is a tenth of a range.
        shifted = values + shakes * 10 * np.maximum(limits.sizes, np.abs(values) / 3)
        is_positive = limits.is_log | ((limits.lower >= 0) & (values > 0))
        shaken = np.where(is_positive, scaled, shifted)
        return np.where(movable, shaken, values).clip(limits.lower, limits.upper)

    def _centres(self, uses_starts: bool) -> Array:
        """Choose a size for each value: that of its start, or else one of the natural sizes."""
        natural = self.rng.choice(self._natural_sizes, len(self.given))
        centres = np.where(self._is_state, self.limits.sizes, natural)
        return np.where(self._has_start & (uses_starts | self._is_state), np.abs(self.given), centres)

    def _signs(self) -> Array:
        likely = np.where(self._has_start, np.sign(self.given), 1.0)
        drawn = np.where(self.rng.random(len(likely)) < TUNING.other_sign, -likely, likely)
        return np.where(self.limits.lower >= 0, 1.0, np.where(self.limits.upper <= 0, -1.0, drawn))

    def _in_decades(self, centres: Array) -> Array:
        """Draw sizes evenly on the log scale. Where the bounds allow 0 or infinity, it ends some decades away."""
        lower = self.limits.lower
        upper = self.limits.upper
        span = 10**TUNING.decades_below
        smallest = np.where(lower * upper > 0, np.minimum(np.abs(lower), np.abs(upper)), np.maximum(lower, 0.0))
        largest = np.maximum(np.abs(lower), np.abs(upper))
        top = np.where(np.isfinite(largest), largest, np.maximum(centres, smallest) * span)
        usual = np.where(self._is_bounded, top, np.minimum(top, centres))
        bottom = np.where(smallest > 0, smallest, usual / span)
        return bottom * np.exp(self.rng.uniform(size=len(bottom)) * np.log(top / bottom))


def _least_noises(task: Task) -> Array:
    """Give, for each unknown that is a noise's size, the size below which it is no more than the integrator's error."""
    least = np.zeros(len(task.unknowns))
    for observable in task.model.observables:
        if observable.size_parameters and isinstance(observable.arguments[0], Symbol):
            least[task.row_unknowns(observable.arguments[0])] = LEAST_NOISE * signal_size(task.dataset, observable)
    return least * task.is_noise


def _natural_sizes(task: Task, guess: Start) -> Array:
    """List what a parameter is likely to be: a plain number, a rate (listed twice, as the commonest) or an amount."""
    rate = 1 / scales_of(task).time
    levels = [np.nanmax(np.abs(task.dataset.column(column)), initial=0) or 1.0 for column in task.model.columns]
    sizes = [1.0, rate, rate, float(np.median(levels))]
    largest_amount = max(np.abs(path.states).max() for path in guess.paths) or 1.0
    # Where amounts are far from 1, so is the rate at which two of them react.
    if abs(np.log10(largest_amount)) > TUNING.near_decades:
        sizes.append(rate / largest_amount)
    return np.array(sizes)
