"""A model on a Radau mesh. The scheme damps what it cannot resolve, so stiff equations are safe."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.core import RangeSet
from pyomo.core.expr import SumExpression

from odeml.basics.vectorized import Array
from odeml.formulation.arrays import Table
from odeml.formulation.frame import Defect, Frame
from odeml.formulation.measurements import compare_with_data
from odeml.formulation.pieces import Piece, make_pieces
from odeml.formulation.templates import Family, Rows, item
from odeml.language.expressions import Delayed, Symbol, names_in
from odeml.options.fitting import CostSettings
from odeml.problem.memory import require_room
from odeml.problem.mesh import Mesh, merged
from odeml.problem.task import Task

# From here on each stage has its own template: more to set up, but evenly spaced, so it needs no index arrays.
MANY_ELEMENTS = 1500


def _past_mesh(mesh: Mesh, lags: Array) -> Mesh | None:
    if not len(lags):
        return None
    typical = float(mesh.lengths.mean())
    return Mesh(mesh.cuts[0] - np.array([max(lags.max(), 0.1 * typical), 0.0]), mesh.n_stages).limited(typical)


class RadauFrame(Frame):
    """`meshes` has a list for each experiment, with a mesh for each piece. The past has a mesh of its own."""

    def __init__(self, task: Task, settings: CostSettings, meshes: Sequence[Sequence[Mesh]], parameters: Array) -> None:
        flat = [mesh for parts in meshes for mesh in parts]
        self.scheme, self.n_stages = flat[0].scheme, flat[0].n_stages
        require_room(task, sum(len(mesh.lengths) for mesh in flat) * self.n_stages, self.n_stages)
        pasts = [[_past_mesh(mesh, lags) for mesh in parts] for parts, lags in zip(meshes, task.lags(parameters))]
        grids = [
            [(past.points if past else np.empty(0), mesh.points) for past, mesh in zip(*pairs)]
            for pairs in zip(pasts, meshes)
        ]
        pieces = make_pieces(task, grids)
        self.meshes = meshes
        self._meshes = {piece.first: mesh for piece, mesh in zip(pieces, flat)}
        self._pasts = {piece.first: past for piece, past in zip(pieces, (p for parts in pasts for p in parts))}
        super().__init__(task, settings, pieces, parameters)
        self._add_point_tables()
        self.add_sample_tables()
        if self.model.delays:
            self._add_delay_tables()

    def mesh(self, piece: Piece) -> Mesh:
        return self._meshes[piece.first]

    def meshes_of(self, piece: Piece) -> tuple[Mesh, ...]:
        """Return the mesh of the piece's past, if it has one, then its own."""
        return tuple(filter(None, (self._pasts[piece.first], self.mesh(piece))))

    def step(self, piece: Piece) -> float:
        return float(self.mesh(piece).lengths.max())

    @property
    def lag_limits(self) -> tuple[Array, Array]:
        reach = np.array([[parts[0].lengths.mean() / 3] for parts in self.meshes])
        return (self.lags - reach).clip(0), self.lags + reach

    def n_times(self, piece: Piece) -> float:
        # One N for all experiments, so that every sample counts alike.
        return self._mean_sizes[0]

    @cached_property
    def _mean_sizes(self) -> tuple[float, float]:
        """Average over the experiments the number of sample times, and the sum of the elements' squared lengths."""
        squares = sum(float(mesh.lengths @ mesh.lengths) for mesh in self._meshes.values())
        return float(np.mean([e.n_times for e in self.task.experiments])), squares / len(self.task.experiments)

    def ease(self, factors: Array) -> None:
        """Multiply each defect in the penalty cost by its factor; shape (n_points, n_states)."""
        self.easing = factors
        is_eased = np.broadcast_to((factors != 1).any(axis=0), factors.shape)
        self.table("easing", self.pyomo.points, self.pyomo.states, values=Table(factors, self.pyomo.states, is_eased))

    def resample(self, piece: Piece, values: Array, times: Array, smooth: bool) -> Array:
        return self.mesh(piece).interpolate(values, times) if smooth else super().resample(piece, values, times, smooth)

    def report_times(self, piece: Piece) -> Array:
        return merged(np.concatenate([piece.sample_times, piece.times[[0, -1]]]), piece.times)

    def inner_times(self, piece: Piece) -> Array:
        """Return the piece's times, a hair inside their elements: an equation that jumps at a cut is taken from
        before."""
        mesh = self.mesh(piece)
        inset = (1e-10 * mesh.lengths + 4e-15 * np.abs(mesh.cuts).max()).clip(max=1e-3 * mesh.lengths)
        return piece.times - np.append(-inset[0], np.repeat(inset, self.n_stages))

    def input_on_grid(self, piece: Piece, name: str) -> Array:
        signal = piece.experiment.inputs[name]
        return np.append(signal.at(np.append(piece.past, piece.times[0])), signal.at(piece.times[1:], from_left=True))

    def time_on_grid(self, point: Any) -> Any:
        return item(self.pyomo.inner_time, point)

    def element_lengths(self, piece: Piece) -> Array:
        return self.mesh(piece).lengths

    def _add_point_tables(self) -> None:
        m, n_stages = self.pyomo, self.n_stages
        stages, lengths, inside = np.zeros(len(self.times), int), np.ones(len(self.times)), self.times.copy()
        for piece in self.pieces:
            mesh, rows = self.mesh(piece), slice(piece.first + 1, piece.points.stop)
            stages[rows] = np.tile(np.arange(1, n_stages + 1), len(mesh.lengths))
            lengths[rows] = np.repeat(self.element_lengths(piece), n_stages)
            inside[piece.first : piece.points.stop] = self.inner_times(piece)
        self.column("stage", m.points, stages)
        self.column("element_length", m.points, lengths)
        if names_in("time", *self.model.signal_expressions) or self.task.needs_phases:
            self.column("inner_time", m.points, inside)
        m.stages = RangeSet(0, n_stages)
        self.table(
            "slope", m.stages, m.stages, values={key: float(value) for key, value in np.ndenumerate(self.scheme.slopes)}
        )
        self.table("quadrature", m.stages, values=dict(enumerate(self.scheme.quadrature.tolist(), 1)))

    def add_sample_tables(self) -> None:
        points, fractions = [], []
        self._on_cuts: dict[int, bool] = {}
        for piece in self.pieces:
            elements, through = self.mesh(piece).locate(piece.sample_times)
            self._on_cuts[piece.first] = on_cuts = bool((np.abs(through - through.round()) < 1e-6).all())
            points.append(piece.first + self.n_stages * (elements + on_cuts * through.round().astype(int)))
            fractions.append(through * (not on_cuts))
        self.column("sample_point", self.pyomo.samples, np.concatenate(points))
        self.column("sample_fraction", self.pyomo.samples, np.concatenate(fractions))

    def _add_delay_tables(self) -> None:
        """Tabulate, for each point and delay: where the delayed state is interpolated, or the delayed input and its
        slope."""
        tables: dict[str, dict[Any, Any]] = {}
        for piece in self.pieces:
            for d, (node, lag) in enumerate(zip(self.model.delays, self.lags[piece.number])):
                find = self._delayed_state if node.symbol.kind == "state" else partial(self._delayed_input, node)
                for name, values in find(piece, lag).items():
                    tables.setdefault(name, {}).update({(n, d): v for n, v in zip(piece.points, values.tolist())})
        self.pyomo.delays = RangeSet(0, len(self.model.delays) - 1)
        for name, entries in tables.items():
            self.table(name, self.pyomo.points, self.pyomo.delays, values=entries)

    def _delayed_state(self, piece: Piece, lag: float) -> dict[str, Array]:
        mesh, past, times = self.mesh(piece), self._pasts[piece.first], piece.times - lag
        assert past is not None
        now, then = mesh.locate(times)[0], past.locate(times)[0]
        is_past = times <= mesh.cuts[0] + 1e-7 * mesh.lengths[0]
        first = np.where(is_past, piece.past_points.start + then * self.n_stages, piece.first + now * self.n_stages)
        return {
            "delay_point": first,
            "delay_distance": piece.times - np.where(is_past, past.cuts[then], mesh.cuts[now]),
            "delay_length": np.where(
                is_past, past.lengths[then], np.where(mesh.lengths[now] > 0, mesh.lengths[now], 1.0)
            ),
        }

    def _delayed_input(self, node: Delayed, piece: Piece, lag: float) -> dict[str, Array]:
        # The slope is the mean over the element, so that a jump counts too, in the element that it opens.
        signal, mesh = piece.experiment.inputs[node.symbol.name], self.mesh(piece)
        slopes = np.diff(signal.at(mesh.cuts - lag, from_left=True)) / self.element_lengths(piece)
        return {
            "delayed_input": signal.at(piece.times - lag, from_left=True),
            "delayed_slope": np.append(slopes[0], np.repeat(slopes, self.n_stages)),
        }

    def delayed(self, piece: Piece, point: Any, node: Delayed) -> Any:
        m, d = self.pyomo, self.model.delays.index(node)
        lag = self.at_time(piece, 0.0)(node.lag)
        if node.symbol.kind == "input":
            moved = lag - float(self.lags[piece.number, d])
            return item(m.delayed_input, point, d) - item(m.delayed_slope, point, d) * moved
        first = item(m.delay_point, point, d)
        basis = self.scheme.basis((item(m.delay_distance, point, d) - lag) / item(m.delay_length, point, d))
        return SumExpression([weight * item(m.state, first + i, node.symbol.name) for i, weight in enumerate(basis)])

    def _polynomial(self, piece: Piece, first: Any, basis: list[Any], node: Symbol | Delayed) -> Any:
        return SumExpression([weight * self.at_point(piece, first, i)(node) for i, weight in enumerate(basis)])

    def add_data_term(self, piece: Piece, weight: Any) -> None:
        m = self.pyomo

        def interpolated(k: Any, node: Symbol | Delayed) -> Any:
            first = self.once(k, "sample point", lambda: item(m.sample_point, k))
            if self._on_cuts[piece.first]:
                return self.at_point(piece, first)(node)
            basis = self.once(k, "sample basis", lambda: self.scheme.basis(item(m.sample_fraction, k)))
            return self._polynomial(piece, first, basis, node)

        compare_with_data(self, piece, weight, np.ones(len(piece.rows), bool), interpolated)

    def value_at_time(self, piece: Piece, time: float, name: str) -> Any:
        element, through = (found.item() for found in self.mesh(piece).locate(np.array([time])))
        first = piece.first + element * self.n_stages
        return self._polynomial(piece, first, self.scheme.basis(through), self.symbols[name])

    def share(self, name: str, n: Any) -> Any:
        # Each element counts by how far it drifts from the equations, be it long or short.
        m, length = self.pyomo, item(self.pyomo.element_length, n)
        if m.component("easing") is not None and (0, name) in m.easing._data:
            length = length * item(m.easing, n, name)
        return item(m.quadrature, item(m.stage, n)) * length**2 / self._mean_sizes[1]

    def _element(self, n: Any) -> tuple[Any, list[Any]]:
        stage = item(self.pyomo.stage, n)
        return n - stage, [item(self.pyomo.slope, stage, i) for i in range(self.n_stages + 1)]

    def change(self, piece: Piece, n: Any, name: str) -> Any:
        """Give a state's slope at point n, times the length of its element."""
        first, weights = self.once(n, "element", lambda: self._element(n))
        return self._polynomial(piece, first, weights, self.symbols[name])

    def defects(self, piece: Piece) -> Iterator[Defect]:
        m, n_stages = self.pyomo, self.n_stages

        def error(stage: int | None, name: str, n: Any) -> Any:
            at, symbol = self.at_point(piece, n), self.symbols[name]
            if stage is None:
                change = self.change(piece, n, name)
            else:
                slopes = enumerate(self.scheme.slopes[stage].tolist(), -stage)
                change = SumExpression([c * self.at_point(piece, n, shift)(symbol) for shift, c in slopes])
            return change / item(m.element_length, n) - at(self.equations[name])

        for stage in range(1, n_stages + 1) if len(self.mesh(piece).lengths) >= MANY_ELEMENTS else [None]:
            rows = Rows(piece.points[stage::n_stages] if stage else piece.points[1:])
            for name in self.equations:
                yield Defect(name, Family(rows, partial(error, stage, name)), partial(self.share, name))
