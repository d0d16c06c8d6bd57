"""The equations' own solution at a fit's values, by an integration that shares no mesh with the fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Signal, distinct_values
from odeml.dynamics.flow import TooManySteps
from odeml.dynamics.integrate import USUAL, solution_points
from odeml.dynamics.runs.failures import EndlessBreaks
from odeml.dynamics.runs.integration import Accuracy, SteadyStates
from odeml.dynamics.smooth import PRECISE, ROUGH, smooth_runs
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError
from odeml.inference.likelihood import own_size
from odeml.language.rewriting import with_drift_as_input
from odeml.problem.floor import LEAST_NOISE, signal_size
from odeml.problem.rows import Reading, data_errors, sum_of_squares
from odeml.problem.scales import scales_of
from odeml.problem.solution import Solution
from odeml.problem.start import Path, Start, with_known_values
from odeml.problem.task import Task

# The fit shown is no solution if integrating it adds more than this to chi-squared, and more than this for each value.
TOLERATED, TOLERATED_PER_VALUE = 4.0, 0.02

# In time scales: no shorter series is cut, and chaos is looked for over the second length, then the third.
SHORTEST_CUT, FIRST_PROBE, LONGEST_PROBE = 12, 30, 150
# A solution within this share of the states' variation still follows the fit, so there is no need to cut.
FOLLOWING = 0.01
# One that is this far from it at any time has strayed.
STRAYING = 0.02
# The equations are chaotic if a nudge of this relative size grows by the first factor. A piece then lasts until the
# second.
NUDGE, CHAOTIC_GROWTH, PIECE_GROWTH = 1e-6, 100.0, 20.0
# One nudge may happen to point where nothing grows, so a piece that strays is nudged in so many ways.
DIRECTIONS = 3


class _Experiment:
    """Integrates one experiment from the fit's state at any time. A drifting parameter keeps its fitted course."""

    def __init__(
        self,
        task: Task,
        parameters: Array,
        number: int,
        fit: Path,
        steady_states: SteadyStates,
        marks: Any,
        accuracy: Accuracy = USUAL,
    ) -> None:
        self._accuracy = accuracy
        self.task, self.fit = task, fit
        self.number, self.parameters, self._steady_states = number, parameters, steady_states
        self.system, self.p = system_of(with_drift_as_input(task.model)), parameters[task.slots[number]]
        self.n, self.lags = len(self.system.model.states), self.system.lags(self.p)
        self.experiment = task.experiments[number]
        self.samples = distinct_values(np.concatenate([self.experiment.times, marks]))
        if self.system.observes_delays:
            looked_at = self.system.times_looked_back_to(self.p, self.samples)
            self.samples = np.union1d(self.samples, looked_at[looked_at > fit.times[0]])
        if drifting := task.model.state_names[self.n :]:
            times, rows = np.unique(fit.times, return_index=True)
            courses = {name: Signal(times, values) for name, values in zip(drifting, fit.states[rows].T[self.n :])}
            self.experiment = replace(self.experiment, inputs={**self.experiment.inputs, **courses})
        self._marks = np.unique(fit.times) if task.model.is_map else self.samples
        self._smooth = smooth_runs(self.system.model) if self.experiment.rest_time is None else None

    def _fitted(self, time: float) -> Array:
        return self.fit.before(time)[: self.n]

    @cached_property
    def _past(self) -> Callable[[Array], Array]:
        from scipy.interpolate import Akima1DInterpolator

        times, rows = np.unique(self.fit.times, return_index=True)
        return Akima1DInterpolator(times, self.fit.states[rows, : self.n], method="makima")

    def _runs(self, start: float, end: float, tolerance: float = PRECISE) -> Iterator[Path]:
        """Integrate from the fit's state, and then from that state nudged in each of the directions."""
        between = self._marks[self._marks.searchsorted(start, "right") : self._marks.searchsorted(end)]
        times = np.concatenate([[start], between, [end]]) if start < end else np.array([start])
        first, sizes = self._fitted(start), self._sizes[: self.n]
        # Relative to a small first value, so that the growth of an epidemic is not taken for chaos.
        nudge = NUDGE * np.where(first != 0, np.minimum(np.abs(first), sizes), 1e-3 * sizes)
        nudges = self._signs * nudge
        if self._smooth:
            try:
                return (
                    Path(times, states) for states in self._smooth.courses(first + nudges, self.p, times, tolerance)
                )
            except TooManySteps:
                self._smooth = None
        return (self._implicit_run(times, nudge) for nudge in nudges)

    @cached_property
    def _signs(self) -> Array:
        """Give the sign of each state's nudge: a row of zeros, then a row for each direction."""
        is_turned = np.arange(self.n) & np.arange(DIRECTIONS)[:, None]
        return np.vstack([np.zeros(self.n), np.where(is_turned, -1.0, 1.0)])

    @cached_property
    def _sizes(self) -> Array:
        by_state = np.ascontiguousarray(self.fit.states.T)
        return by_state.std(axis=1) + 1e-9 * np.abs(by_state).max(axis=1) + 1e-300

    def _implicit_run(self, times: Array, nudge: Array) -> Path:
        start, first, past = times[0], self._fitted(times[0]), None
        if start != self.fit.times[0]:
            past = partial(self._nudged_past, nudge)
        elif self.task.model.steady:
            first = with_known_values(self.task, self.number, self.parameters, start, first + nudge)
        times, states = solution_points(
            self.system,
            first + nudge,
            self.p,
            self.experiment,
            times,
            past,
            past is not None,
            self._steady_states,
            self._accuracy,
        )
        return Path(times, np.hstack([states, self.fit.at(times)[:, self.n :]]))

    def _nudged_past(self, nudge: Array, time: Array) -> Array:
        return self._past(np.clip(time, *self.fit.times[[0, -1]])) + nudge

    def first_time(self, start: float) -> float:
        """Give the time from which a segment can be integrated: where its past was estimated, one delay in."""
        model = self.system.model
        estimated = self.task.estimated_pasts if start == self.fit.times[0] else model.state_names
        lags = [lag for delay, lag in zip(model.delays, self.lags) if delay.symbol.name in estimated]
        return self._on_grid(start + max(lags, default=0.0))

    def _on_grid(self, time: float) -> float:
        return float(self.fit.times[min(int(self.fit.times.searchsorted(time)), len(self.fit.times) - 1)])

    def pieces(self, start: float, end: float) -> list[Path]:
        """Integrate in one piece or, where chaos would make that meaningless, in pieces as long as it allows."""
        scale = scales_of(self.task).time
        if end - start < SHORTEST_CUT * scale or self.experiment.rest_time is not None:
            return [next(self._runs(start, end))]
        runs = self._runs(start, self._on_grid(min(end, start + FIRST_PROBE * scale)), ROUGH)
        # A short or a rough probe shows chaos for a fraction of the cost. Only explicit steps can be rough.
        if end - start > 2 * FIRST_PROBE * scale or self._smooth:
            probe = next(runs)
            if not self._follows(probe, end) and (growth := self._growth(probe, runs, 1)).max() >= CHAOTIC_GROWTH:
                return self._in_pieces(start, end, probe.times[(growth > PIECE_GROWTH).argmax()] - start)
        probe = next(runs := self._runs(start, stop := self._on_grid(min(end, start + LONGEST_PROBE * scale))))
        if stop >= end and self._follows(probe, end):
            return [probe]
        if (growth := self._growth(probe, runs, 1)).max() < CHAOTIC_GROWTH:
            return [probe if stop >= end else next(self._runs(start, end))]
        return self._in_pieces(start, end, probe.times[(growth > PIECE_GROWTH).argmax()] - start)

    def error_growth(self) -> float:
        """Give the most that a nudge to the first states grows over the whole experiment."""
        runs = self._runs(self.first_time(self.fit.times[0]), self.fit.times[-1])
        return float(self._growth(next(runs), runs, DIRECTIONS).max())

    def _follows(self, path: Path, end: float) -> bool:
        """Say whether a path would follow the fit until `end`, if it had no error after its own end."""
        n_times = len(path.times) + ((self.samples > path.times[-1]) & (self.samples <= end)).sum()
        squares = ((path.states - self.fit.at(path.times)) ** 2).sum(axis=0)
        return bool((np.sqrt(squares / n_times) < FOLLOWING * self._sizes).all())

    def _in_pieces(self, start: float, end: float, length: float) -> list[Path]:
        found, scale = [], scales_of(self.task).time
        farthest = STRAYING * self._sizes
        while start < end:
            piece = next(runs := self._runs(start, min(self._on_grid(start + max(length, scale)), end), ROUGH))
            # Errors grow faster in some parts of an attractor, so a piece that has lost the fit is probed itself.
            strays = np.count_nonzero(np.abs(piece.states - self.fit.at(piece.times)) > farthest)
            if strays and (grown := self._growth(piece, runs, DIRECTIONS) > PIECE_GROWTH).any():
                kept = piece.times <= (stop := min(self._on_grid(max(piece.times[grown.argmax()], start + scale)), end))
                piece = (
                    Path(piece.times[kept], piece.states[kept])
                    if stop in piece.times
                    else next(self._runs(start, stop, ROUGH))
                )
            found.append(piece)
            start = piece.times[-1]
        return found

    def _growth(self, piece: Path, nudged: Iterator[Path], n_directions: int) -> Array:
        """Give the most that a nudge at the start of a piece has grown at each of its times."""
        states = np.array([path.states for path in islice(nudged, n_directions)])
        # NumPy is far quicker along long rows than across short ones.
        gaps = np.ascontiguousarray((states - piece.states).transpose(0, 2, 1))
        return (np.abs(gaps) / self._sizes[:, None]).reshape(-1, len(piece.times)).max(axis=0) / NUDGE


def _without_past(path: Path, start: float) -> Path:
    """Leave out the points before the start, which a fit on a grid has for its delays."""
    has_past_mesh = len(path.meshes) > 1
    n_past = len(path.meshes[0].points) if has_past_mesh else int(np.searchsorted(path.times, start))
    return Path(path.times[n_past:], path.states[n_past:], path.meshes[-1:])


def _joined(paths: list[Path], starts: list[float]) -> Path:
    """Take each path from its start until the next one's; the first from as early as it reaches."""
    edges = [-np.inf, *starts[1:], np.inf]
    kept = [slice(*path.times.searchsorted(ends)) for path, ends in zip(paths, pairwise(edges))]
    times = np.concatenate([path.times[rows] for path, rows in zip(paths, kept)])
    return Path(times, np.concatenate([path.states[rows] for path, rows in zip(paths, kept)]))


@np.errstate(all="ignore")
def _excess(shown: Reading, solution: Reading) -> float:
    """Give what integrating adds to chi-squared, as a share of what is tolerated."""
    task, added = shown.task, 0.0
    before, after = data_errors(task, shown.fitted), data_errors(task, solution.fitted)
    for observable in task.model.observables:
        rows, least = (
            ~np.isnan(task.dataset.column(name := observable.column)),
            LEAST_NOISE * signal_size(task.dataset, observable),
        )
        widths = shown.widths(observable)[rows] if observable.states_noise else own_size(shown, observable)
        added += ((after[name] ** 2 - before[name] ** 2)[rows] / np.fmax(widths, least) ** 2).sum()
    return float(added / (TOLERATED + TOLERATED_PER_VALUE * task.dataset.n_values))


def solution_of(
    task: Task,
    fit: Start,
    joins: Mapping[str, Sequence[float]],
    marks: Sequence[Array] = (),
    accuracy: Accuracy = USUAL,
) -> tuple[Reading, int]:
    """Read the equations' solution at the data, and count the most pieces that any experiment is in.

    `joins` are the times at which each experiment's segments begin. Its paths hold any `marks` beside the samples.
    Raises NumericalError if integration fails.
    """
    paths, most, steady_states = [], 1, SteadyStates()
    for number, (experiment, path) in enumerate(zip(task.experiments, fit.paths)):
        present = _without_past(path, task.span(experiment)[0])
        runner = _Experiment(
            task, fit.parameters, number, present, steady_states, marks[number] if marks else (), accuracy
        )
        parts, starts, n_pieces = list[Path](), list[float](), 0
        for start, end in pairwise([present.times[0], *joins.get(experiment.name, ()), path.times[-1]]):
            if (first := runner.first_time(start)) > start:
                parts, starts = [*parts, path], [*starts, start]
            for piece in runner.pieces(first, end) if first < end else ():
                parts.append(piece)
                starts.append(first)
                first, n_pieces = piece.times[-1], n_pieces + 1
        paths.append(_joined(parts, starts))
        most = max(most, n_pieces)
    return Reading.along(task, fit.parameters, paths), most


def amplifies_errors(fit: Reading) -> bool:
    """Say whether a nudge to the first states grows by more than it may within one piece of a chaotic series."""
    for number, path in enumerate(fit.paths):
        with suppress(NumericalError):
            if _Experiment(fit.task, fit.parameters, number, path, SteadyStates(), ()).error_growth() > PIECE_GROWTH:
                return True
    return False


@dataclass(frozen=True)
class Check:
    """The equations' `solution`, unless they cannot be integrated, and whether it `agrees` with the fit shown."""

    solution: Reading | None
    pieces: int
    excess: float
    has_endless_breaks: bool = False

    @property
    def agrees(self) -> bool:
        return self.excess < 1

    @property
    def rss(self) -> float:
        return sum_of_squares(self.solution.task, self.solution.fitted) if self.solution else np.inf


def check_of(
    shown: Reading, jumps: Sequence[Mapping[str, Any]], marks: Sequence[Array] = (), accuracy: Accuracy = USUAL
) -> Check:
    """Check a fit, whose segments have these records of `jumps` between them."""
    joins: dict[str, list[float]] = {}
    for jump in jumps:
        joins.setdefault(jump["experiment"], []).append(jump["time"])
    try:
        solution, n_pieces = solution_of(shown.task, Start(shown.parameters, list(shown.paths)), joins, marks, accuracy)
    except NumericalError as error:
        return Check(None, 1, np.inf, isinstance(error, EndlessBreaks))
    return Check(solution, n_pieces, _excess(shown, solution))


def checked(solution: Solution) -> Check:
    solution.check = solution.check or check_of(solution.reading, solution.details.get("jumps", ()))
    return solution.check
