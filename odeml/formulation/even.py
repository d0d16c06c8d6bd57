"""Even grids: the finite differences of Schumann-Bischoff and Parlitz (2011), and the steps of a map."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import RangeSet
from pyomo.core.expr import SumExpression

from odeml.basics.vectorized import Array
from odeml.data.dataset import Signal
from odeml.errors import ModelError
from odeml.formulation.arrays import Table
from odeml.formulation.frame import Defect, Frame
from odeml.formulation.measurements import compare_with_data
from odeml.formulation.pieces import Piece, make_pieces
from odeml.formulation.templates import Rows, item
from odeml.language.expressions import Delayed, Number, Symbol
from odeml.options.fitting import CostSettings
from odeml.problem.grids import even_grid, locate, map_grid
from odeml.problem.intervals import segment_spans
from odeml.problem.task import Task

# Stencils, as {shift: coefficient}.
Stencil = dict[int, float]
FORWARD: Stencil = {0: -1.0, 1: 1.0}
BACKWARD: Stencil = {-1: -1.0, 0: 1.0}
THREE_POINT: Stencil = {-1: -1 / 2, 1: 1 / 2}
FIVE_POINT: Stencil = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
HERMITE_VALUES: Stencil = {-2: 11 / 54, -1: 8 / 27, 0: -1.0, 1: 8 / 27, 2: 11 / 54}
HERMITE_SLOPES: Stencil = {-2: 1 / 18, -1: 4 / 9, 1: -4 / 9, 2: -1 / 18}


def difference(position: int, n_points: int) -> Stencil:
    """Return the stencil for dt times the derivative at a position (from 0) on the grid."""
    if position in (0, n_points - 1):
        return BACKWARD if position else FORWARD
    return THREE_POINT if position in (1, n_points - 2) else FIVE_POINT


def _runs(first: int, stop: int, n_edge: int) -> list[range]:
    """Return first..stop, cut so that the `n_edge` positions at each end stand alone."""
    cuts = {*range(first, first + n_edge + 1), *range(stop - n_edge, stop + 1)}
    return [range(a, b) for a, b in pairwise(sorted(cut for cut in cuts if first <= cut <= stop))]


def _step(times: Array) -> float:
    return float(times[-1] - times[0]) / (len(times) - 1)


def _whole_steps(lag: float, dt: float) -> int:
    return math.floor(lag / dt + 1e-7)


class _SteppedFrame(Frame):
    """A delayed value is interpolated linearly between two points, as in the 2013 paper."""

    def __init__(self, task: Task, settings: CostSettings, grids: list[Array], parameters: Array) -> None:
        parts = []
        for experiment, grid, lags in zip(task.experiments, grids, task.lags(parameters)):
            dt = _step(grid)
            before = dt * np.arange(-1 - _whole_steps(max(lags.max(), 0.0), dt), 0) if len(lags) else np.empty(0)
            joins = [int(np.abs(grid - start).argmin()) for start, _ in segment_spans(task, experiment)]
            cuts = pairwise(sorted({*joins, len(grid) - 1}))
            parts.append([(grid[first] + before, grid[first : last + 1]) for first, last in cuts])
        super().__init__(task, settings, make_pieces(task, parts), parameters)
        if self.model.delays:
            self._add_delay_tables()

    def _input_at(self, signal: Signal, times: Array) -> Array:
        return signal.at(times)

    def input_on_grid(self, piece: Piece, name: str) -> Array:
        return self._input_at(piece.experiment.inputs[name], np.concatenate([piece.past, piece.times]))

    def _add_delay_tables(self) -> None:
        """Tabulate each delayed input at the two steps around its delay, and each point's nearest in the present."""
        m = self.pyomo
        m.delays = RangeSet(0, len(self.model.delays) - 1)
        around = np.zeros((2, len(self.times), len(self.model.delays)))
        present = np.arange(len(self.times))
        for piece in self.pieces:
            present[piece.past_points] = piece.first
            dt = self.step(piece)
            for d, (node, lag) in enumerate(zip(self.model.delays, self.lags[piece.number])):
                if node.symbol.kind == "input":
                    signal = piece.experiment.inputs[node.symbol.name]
                    later = piece.times - _whole_steps(lag, dt) * dt
                    around[0, piece.points, d] = self._input_at(signal, later)
                    around[1, piece.points, d] = self._input_at(signal, later - dt)
        self.column("present_point", m.points, present)
        self.table("later_input", m.points, m.delays, values=Table(around[0], m.delays))
        self.table("earlier_input", m.points, m.delays, values=Table(around[1], m.delays))

    def step(self, piece: Piece) -> float:
        return _step(piece.times)

    @property
    def lag_limits(self) -> tuple[Array, Array]:
        least = np.floor(self.lags / self.steps + 1e-7) * self.steps
        return least, least + self.steps

    def delayed(self, piece: Piece, point: Any, node: Delayed) -> Any:
        m, dt = self.pyomo, self.step(piece)
        d = self.model.delays.index(node)
        name = node.symbol.name
        steps = _whole_steps(self.lags[piece.number, d], dt)
        if node.symbol.kind == "input":
            later, earlier = (item(table, point, d) for table in (m.later_input, m.earlier_input))
        else:
            points = [point - steps, point - steps - 1]
            if self.has_rested(piece, name):
                points = [item(m.present_point, own) for own in points]
            later, earlier = (item(m.state, own, name) for own in points)
        fraction = self.at_time(piece, 0.0)(node.lag) / dt - steps
        if isinstance(fraction, float) and abs(fraction) < 1e-7:
            return later
        return (1 - fraction) * later + fraction * earlier

    def _sample_point(self, k: Any) -> Any:
        return self.once(k, "sample point", lambda: item(self.pyomo.sample_point, k))

    def _on_point(self, piece: Piece, k: Any, node: Symbol | Delayed) -> Any:
        return self.at_point(piece, self._sample_point(k))(node)


class MapFrame(_SteppedFrame):
    """One point for each step of an iterated map."""

    def __init__(self, task: Task, settings: CostSettings, parameters: Array) -> None:
        super().__init__(task, settings, [map_grid(task, experiment) for experiment in task.experiments], parameters)
        for node in self.model.delays:
            steps = [node.lag.value / self.step(p) for p in self.pieces] if isinstance(node.lag, Number) else [0.5]
            if not np.allclose(steps, np.round(steps)):
                raise ModelError(f"{self.model.filename}: in a map, a delay must be a known, whole number of steps")
        nearest = [np.interp(piece.sample_times, piece.times, piece.points).round() for piece in self.pieces]
        self.column("sample_point", self.pyomo.samples, np.concatenate(nearest).astype(int))

    def add_data_term(self, piece: Piece, weight: Any) -> None:
        compare_with_data(self, piece, weight, np.ones(len(piece.rows), bool), partial(self._on_point, piece))

    def value_at_time(self, piece: Piece, time: float, name: str) -> Any:
        raise ModelError(f"{self.model.filename}: the time of {name}({time:g}) lies between two steps of the map")

    def defects(self, piece: Piece) -> Iterator[Defect]:
        def error(name: str, n: Any) -> Any:
            return self.at_point(piece, n, 1)(self.symbols[name]) - self.at_point(piece, n)(self.equations[name])

        for name, family in self.for_each_equation(piece, Rows(piece.points[:-1]), error).items():
            yield Defect(name, family, lambda _: 1 / len(piece.times))


class EvenFrame(_SteppedFrame):
    """Five-point differences, with a smoothness term against the zigzag that they cannot see."""

    def __init__(self, task: Task, settings: CostSettings, parameters: Array) -> None:
        grids = [even_grid(task, experiment, settings.dt) for experiment in task.experiments]
        super().__init__(task, settings, grids, parameters)
        located = [locate(piece.times, piece.sample_times) for piece in self.pieces]
        self._located = {piece.first: found for piece, found in zip(self.pieces, located)}
        points = [piece.first + positions for piece, (positions, _) in zip(self.pieces, located)]
        self.column("sample_point", self.pyomo.samples, np.concatenate(points))
        self.column("sample_fraction", self.pyomo.samples, np.concatenate([fractions for _, fractions in located]))
        self._n_edge = 2 if settings.hermite == "difference" else 0
        self._read_directly = [
            node for node in self.model.observed_delays if node.symbol.kind == "state" and isinstance(node.lag, Number)
        ]
        if self._read_directly:
            self._add_lookback_tables()

    def _add_lookback_tables(self) -> None:
        """Tabulate where each sample looks back to by a known delay, so that it reads nothing from before that step."""
        m = self.pyomo
        points = np.zeros((len(m.samples), len(self.model.delays)), int)
        fractions = np.zeros(points.shape)
        for piece in self.pieces:
            samples = slice(piece.first_sample, piece.first_sample + len(piece.rows))
            for node in self._read_directly:
                d = self.model.delays.index(node)
                times = piece.sample_times - self.lags[piece.number, d]
                if self.has_rested(piece, node.symbol.name):
                    times = times.clip(piece.times[0])
                positions, fractions[samples, d] = locate(piece.times, times)
                points[samples, d] = piece.first + positions
        self.table("lookback_point", m.samples, m.delays, values=Table(points, m.delays))
        self.table("lookback_fraction", m.samples, m.delays, values=Table(fractions, m.delays))

    def _looked_back_to(self, k: Any, node: Delayed) -> Any:
        m = self.pyomo
        d = self.model.delays.index(node)
        n = item(m.lookback_point, k, d)
        s = item(m.lookback_fraction, k, d)
        return (1 - s) * item(m.state, n, node.symbol.name) + s * item(m.state, n + 1, node.symbol.name)

    def _input_at(self, signal: Signal, times: Array) -> Array:
        # Across a jump, a central difference gives the mean of the slopes on its two sides.
        return (signal.at(times, from_left=True) + signal.at(times)) / 2

    def _value(self, piece: Piece, n: Any, shift: int, name: str) -> Any:
        return self.at_point(piece, n, shift)(self.symbols[name])

    def _rhs(self, piece: Piece, n: Any, shift: int, name: str) -> Any:
        return self.at_point(piece, n, shift)(self.equations[name])

    def _combination(self, piece: Piece, n: Any, name: str, stencil: Stencil, factor: float = 1.0) -> Any:
        return SumExpression([factor * c * self._value(piece, n, shift, name) for shift, c in stencil.items()])

    def _hermite(self, piece: Piece, position: int, n: Any, name: str, values: Stencil, slopes: Stencil) -> Any:
        """Return the sum of `values` times y and `slopes` times dt y', around a point n that stands at `position`."""
        if self.settings.hermite != "difference":
            terms = [self.step(piece) * c * self._rhs(piece, n, shift, name) for shift, c in slopes.items()]
            return SumExpression([self._combination(piece, n, name, values), *terms])
        combined = dict(values)
        for shift, weight in slopes.items():
            for further, c in difference(position + shift, len(piece.times)).items():
                combined[shift + further] = combined.get(shift + further, 0.0) + weight * c
        return self._combination(piece, n, name, combined)

    def _interpolate(self, piece: Piece, position: int, n: Any, s: Any, name: str) -> Any:
        """Return the cubic Hermite interpolant, a fraction s of a step after point n."""
        if name not in self.equations:
            return self._combination(piece, n, name, {0: 1 - s, 1: s})
        later = s * s * (3 - 2 * s)
        return self._hermite(
            piece, position, n, name, {0: 1 - later, 1: later}, {0: s * (1 - s) ** 2, 1: s * s * (s - 1)}
        )

    def value_at_time(self, piece: Piece, time: float, name: str) -> Any:
        position, fraction = (found.item() for found in locate(piece.times, np.array([time])))
        position, fraction = (position - 1, 1.0) if position == len(piece.times) - 1 else (position, fraction)
        return self._interpolate(piece, position, piece.first + position, fraction, name)

    def add_data_term(self, piece: Piece, weight: Any) -> None:
        def between(position: int, k: Any, node: Symbol | Delayed) -> Any:
            n, s = self._sample_point(k), item(self.pyomo.sample_fraction, k)
            if isinstance(node, Delayed) and node in self._read_directly:
                return self._looked_back_to(k, node)
            if isinstance(node, Delayed):
                return (1 - s) * self.at_point(piece, n)(node) + s * self.at_point(piece, n, 1)(node)
            return self._interpolate(piece, position, n, s, node.name)

        positions, fractions = self._located[piece.first]
        compare_with_data(self, piece, weight, fractions == 0, partial(self._on_point, piece))
        for run in _runs(0, len(piece.times) - 1, self._n_edge):
            chosen = (fractions > 0) & (positions >= run.start) & (positions < run.stop)
            compare_with_data(self, piece, weight, chosen, partial(between, run.start))

    def _over_grid(self, piece: Piece, runs: list[range], rule: Callable[..., Any]) -> Iterator[Defect]:
        for run in runs:
            rows = Rows(piece.points[run.start : run.stop])
            for name, family in self.for_each_equation(piece, rows, partial(rule, run.start)).items():
                yield Defect(name, family, lambda _: 1 / len(piece.times))

    def defects(self, piece: Piece) -> Iterator[Defect]:
        def error(position: int, name: str, n: Any) -> Any:
            slope = self._combination(piece, n, name, difference(position, len(piece.times)), 1 / self.step(piece))
            return slope - self._rhs(piece, n, 0, name)

        return self._over_grid(piece, _runs(0, len(piece.times), 2), error)

    def roughness(self, piece: Piece) -> Iterator[Defect]:
        def gap(position: int, name: str, n: Any) -> Any:
            return self._hermite(piece, position, n, name, HERMITE_VALUES, HERMITE_SLOPES)

        return self._over_grid(piece, _runs(2, len(piece.times) - 2, self._n_edge), gap)
