"""A model on a Radau mesh. The scheme damps what it cannot resolve, so stiff equations are safe."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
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
from odeml.formulation.templates import item
from odeml.language.expressions import Delayed, Symbol, names_in
from odeml.options.fitting import CostSettings
from odeml.problem.memory import require_room
from odeml.problem.mesh import Mesh, merged
from odeml.problem.task import Task

# From here on each stage has its own template: more to set up, but evenly spaced, so it needs no index arrays.
MANY_ELEMENTS = 1500
# Pieces of up to so many elements share their templates. For longer ones, listing the rows costs more than that saves.
MOST_SHARING_ELEMENTS = 200
# In an element that is taken to be this long, no change of a delay moves the place that is read.
FOREVER = 1e100
# An input's slope at a sample is a difference over this share of an element.
SLOPE_REACH = 1e-6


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

    def kind_of(self, piece: Piece) -> Hashable:
        # Delays are written for each experiment's own lags.
        if self.model.delays or len(self.mesh(piece).lengths) > MOST_SHARING_ELEMENTS:
            return piece.first
        # An equation is copied with the same parameters in all rows.
        return self._on_cuts[piece.first], *self.task.slots[piece.number, self._copied_parameters].tolist()

    def step(self, piece: Piece) -> float:
        return float(self.mesh(piece).lengths.max())

    @property
    def lag_limits(self) -> tuple[Array, Array]:
        reach = np.array([[parts[0].lengths.mean() / 3] for parts in self.meshes])
        least = [0.0 if node.symbol.kind == "state" else -np.inf for node in self.model.delays]
        return np.maximum(self.lags - reach, least), self.lags + reach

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
        stages = np.zeros(len(self.times), int)
        lengths = np.ones(len(self.times))
        for piece in self.pieces:
            mesh, rows = self.mesh(piece), slice(piece.first + 1, piece.points.stop)
            stages[rows] = np.tile(np.arange(1, n_stages + 1), len(mesh.lengths))
            lengths[rows] = np.repeat(self.element_lengths(piece), n_stages)
        self.column("stage", m.points, stages)
        self.column("element_length", m.points, lengths)
        if names_in("time", *self.model.signal_expressions) or self.task.needs_phases:
            inside = [part for piece in self.pieces for part in (piece.past, self.inner_times(piece))]
            self.column("inner_time", m.points, np.concatenate(inside))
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
        """Tabulate where each delayed state is interpolated, and each delayed input with its slope.

        There are tables for the points and, since a delayed value may bend within an element, for the samples.
        """
        m = self.pyomo
        m.delays = RangeSet(0, len(self.model.delays) - 1)
        at_points: dict[str, dict[Any, Any]] = defaultdict(dict)
        at_samples: dict[str, dict[Any, Any]] = defaultdict(dict)
        for piece in self.pieces:
            samples = range(piece.first_sample, piece.first_sample + len(piece.rows))
            for d, (node, lag) in enumerate(zip(self.model.delays, self.lags[piece.number])):
                find = self._delayed_state if node.symbol.kind == "state" else self._delayed_input
                for name, values in find(piece, node.symbol.name, lag, at_samples=False).items():
                    at_points[name].update({(n, d): value for n, value in zip(piece.points, values.tolist())})
                if node in self.model.observed_delays:
                    for name, values in find(piece, node.symbol.name, lag, at_samples=True).items():
                        at_samples[name].update({(k, d): value for k, value in zip(samples, values.tolist())})
        for name, entries in at_points.items():
            self.table(name, m.points, m.delays, values=entries)
        for name, entries in at_samples.items():
            self.table(f"sample_{name}", m.samples, m.delays, values=entries)

    def _delayed_state(self, piece: Piece, name: str, lag: float, at_samples: bool) -> dict[str, Array]:
        """Find the element that each time looks back into: its first point, its start's distance, and its length."""
        mesh = self.mesh(piece)
        times = piece.sample_times if at_samples else piece.times
        elements = mesh.locate(times - lag)[0]
        points = piece.first + elements * self.n_stages
        starts = mesh.cuts[elements]
        lengths = mesh.lengths[elements]
        # An element of no length is a jump, and is read at its end. One of infinite length is read at its start.
        starts = np.where(lengths > 0, starts, starts - FOREVER)
        lengths = np.where(lengths > 0, lengths, FOREVER)
        # A sample that looks back to the very start sees the present. A point ends its element, so it sees the past.
        is_past = times - lag < mesh.cuts[0] + (0.0 if at_samples else 1e-7 * mesh.lengths[0])
        if self.has_rested(piece, name):
            points[is_past] = self.initial_point(piece)
            lengths[is_past] = np.inf
        else:
            past = self._pasts[piece.first]
            assert past is not None
            elements = past.locate(times[is_past] - lag)[0]
            points[is_past] = piece.past_points.start + elements * self.n_stages
            starts[is_past] = past.cuts[elements]
            lengths[is_past] = past.lengths[elements]
        return {"delay_point": points, "delay_distance": times - starts, "delay_length": lengths}

    def _delayed_input(self, piece: Piece, name: str, lag: float, at_samples: bool) -> dict[str, Array]:
        signal = piece.experiment.inputs[name]
        if at_samples:
            times = piece.sample_times - lag
            reach = SLOPE_REACH * self.mesh(piece).lengths.mean()
            slopes = (signal.at(times + reach) - signal.at(times - reach)) / (2 * reach)
            return {"delayed_input": signal.at(times), "delayed_slope": np.zeros(len(times)) if signal.hold else slopes}
        # The slope is the mean over the element, so that a jump counts too, in the element that it opens.
        slopes = np.diff(signal.at(self.mesh(piece).cuts - lag, from_left=True)) / self.element_lengths(piece)
        return {
            "delayed_input": signal.at(piece.times - lag, from_left=True),
            "delayed_slope": np.append(slopes[0], np.repeat(slopes, self.n_stages)),
        }

    def _from_delay_tables(self, piece: Piece, prefix: str, index: Any, node: Delayed) -> Any:
        d = self.model.delays.index(node)
        lag = self.at_time(piece, 0.0)(node.lag)

        def entry(name: str) -> Any:
            return item(self.pyomo.component(prefix + name), index, d)

        if node.symbol.kind == "input":
            moved = lag - float(self.lags[piece.number, d])
            return entry("delayed_input") - entry("delayed_slope") * moved
        first = entry("delay_point")
        basis = self.scheme.basis((entry("delay_distance") - lag) / entry("delay_length"))
        terms = [weight * item(self.pyomo.state, first + i, node.symbol.name) for i, weight in enumerate(basis)]
        return SumExpression(terms)

    def delayed(self, piece: Piece, point: Any, node: Delayed) -> Any:
        return self._from_delay_tables(piece, "", point, node)

    def _polynomial(self, piece: Piece, first: Any, basis: list[Any], node: Symbol | Delayed) -> Any:
        return SumExpression([weight * self.at_point(piece, first, i)(node) for i, weight in enumerate(basis)])

    def add_data_term(self, piece: Piece, weight: Any) -> None:
        m = self.pyomo

        def interpolated(k: Any, node: Symbol | Delayed) -> Any:
            if isinstance(node, Delayed):
                return self._from_delay_tables(piece, "sample_", k, node)
            first = self.once(k, "sample point", lambda: item(m.sample_point, k))
            if self._on_cuts[piece.first]:
                return self.at_point(piece, first)(node)
            basis = self.once(k, "sample basis", lambda: self.scheme.basis(item(m.sample_fraction, k)))
            return self._polynomial(piece, first, basis, node)

        n_samples = sum(len(member.rows) for member in self.group_of(piece))
        compare_with_data(self, piece, weight, np.ones(n_samples, bool), interpolated)

    def value_at_time(self, piece: Piece, time: float, name: str) -> Any:
        element, through = (found.item() for found in self.mesh(piece).locate(np.array([time])))
        first = piece.first + element * self.n_stages
        return self._polynomial(piece, first, self.scheme.basis(through), self.symbols[name])

    def share(self, name: str, n: Any) -> Any:
        # Each element counts by how far it drifts from the equations, be it long or short.
        m = self.pyomo

        def share_with(easing: Any) -> Any:
            length = item(m.element_length, n) * easing
            return item(m.quadrature, item(m.stage, n)) * length**2 / self._mean_sizes[1]

        if m.component("easing") is not None and (0, name) in m.easing._data:
            return share_with(item(m.easing, n, name))
        return self.once(n, "share", partial(share_with, 1))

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
            rows = self.rows_in_group(piece, slice(stage, None, n_stages) if stage else slice(1, None))
            for name, family in self.for_each_equation(piece, rows, partial(error, stage)).items():
                yield Defect(name, family, partial(self.share, name))
