"""A model whose states jump or switch, on the mesh of an integration. See "Events" in docs/mathematics.md.

A jump is an element of no length. So is each step on the way to a steady state, which has a duration all the same. A
break whose time depends on the unknowns has a variable `shift`, which stretches the elements on either side of it.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from pyomo.core import Any as AnyValue
from pyomo.core import Var

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.transcript import FIXED, Element, Transcript
from odeml.dynamics.schedule import Action
from odeml.formulation.frame import Defect, Evaluate
from odeml.formulation.pieces import Piece
from odeml.formulation.radau import RadauFrame
from odeml.formulation.templates import Family, Rows, item
from odeml.language.expressions import Expression
from odeml.language.model import Dose
from odeml.language.switches import smooth_form
from odeml.native.stepper.workspace import N_STAGES, NODES
from odeml.options.fitting import CostSettings
from odeml.problem.mesh import Mesh
from odeml.problem.scales import Scales
from odeml.problem.task import Task

# A defect is taken over its element's duration, but over at least this share of the mean one.
LEAST_LENGTH = 1e-3
# A break may pass a fixed time by this share of the piece, so that one which lies on it has room.
ROOM = 1e-9
# A break's time is held so many times as firmly as the states.
TIMING_FIRMNESS = 10.0


@dataclass(frozen=True)
class _Stretch:
    """An element lies `before` to `after` of the way from the anchor `left` to the anchor `right`."""

    left: int
    right: int
    before: float
    after: float


def _stretches(elements: list[Element]) -> list[_Stretch]:
    found, anchored = [], [k for k, element in enumerate(elements) if element.anchor is not None]
    for first, last in pairwise([-1, *anchored]):
        ends = np.cumsum([0.0, *(e.end - e.start for e in elements[first + 1 : last + 1])])
        shares = ends / ends[-1] if ends[-1] > 0 else np.linspace(0, 1, len(ends))
        left, right = (cast(int, elements[k].anchor) if k >= 0 else FIXED for k in (first, last))
        found += [_Stretch(left, right, before, after) for before, after in pairwise(shares.tolist())]
    return found


def _infusions(element: Element, name: str) -> list[Action]:
    return [action for action in element.infusions if isinstance(action.source, Dose) and action.source.state == name]


def _mesh_of(transcript: Transcript, start: float, end: float) -> Mesh:
    ends = [start] * transcript.n_before + [element.end for element in transcript.elements[transcript.n_before :]]
    return Mesh(np.maximum.accumulate(np.clip([start, *ends], start, end)), N_STAGES)


def states_in(transcript: Transcript, first: Array) -> Array:
    """Give the states at the points of a transcript's mesh, of which the first has these."""
    return np.vstack([first, *(element.states[1:] for element in transcript.elements)])


class PhasedFrame(RadauFrame):
    """`courses` has a list for each experiment, with the start, the end and the transcript of each piece.

    The defects are weighed so that the stiffness is how many times more precisely the equations hold than the data do.
    """

    def __init__(
        self,
        task: Task,
        settings: CostSettings,
        courses: Sequence[Sequence[tuple[float, float, Transcript]]],
        parameters: Array,
        scales: Scales,
    ) -> None:
        self._transcripts, self._scales = [transcript for parts in courses for *_, transcript in parts], scales
        self._stretches = [_stretches(transcript.elements) for transcript in self._transcripts]
        self._numbers: dict[int, int] = {}
        super().__init__(task, settings, [[_mesh_of(t, a, b) for a, b, t in parts] for parts in courses], parameters)
        self._add_element_tables()
        self._add_shifts()

    @cached_property
    def _mean_sizes(self) -> tuple[float, float]:
        n_times, n_elements = (
            [e.n_times for e in self.task.experiments],
            sum(len(t.elements) for t in self._transcripts),
        )
        return float(np.mean(n_times)), self._scales.time**2 * sum(n_times) / n_elements

    def kind_of(self, piece: Piece) -> Hashable:
        # Each piece has breaks of its own.
        return piece.first

    def _number(self, piece: Piece) -> int:
        self._numbers = self._numbers or {other.first: k for k, other in enumerate(self.pieces)}
        return self._numbers[piece.first]

    def transcript(self, piece: Piece) -> Transcript:
        return self._transcripts[self._number(piece)]

    def _by_point(self, piece: Piece, starts: Any, changes: Any) -> Array:
        """Spread over the points what has these values at the elements' starts, and changes evenly through each."""
        values = np.array(starts, float)[:, None] + np.array(changes, float)[:, None] * NODES[1:]
        return np.append(starts[0], values)

    def durations(self, piece: Piece) -> Array:
        return np.array([element.end - element.start for element in self.transcript(piece).elements])

    def element_lengths(self, piece: Piece) -> Array:
        return self.durations(piece).clip(LEAST_LENGTH * self.mesh(piece).lengths.mean())

    def inner_times(self, piece: Piece) -> Array:
        return self._by_point(
            piece, [element.start for element in self.transcript(piece).elements], self.durations(piece)
        )

    def input_on_grid(self, piece: Piece, name: str) -> Array:
        if name not in self.model.undelayed_driving_inputs:
            # The integration has not followed it.
            return piece.experiment.inputs[name].at(np.append(piece.past, self.inner_times(piece)))
        k, elements = [signal.name for signal in self.model.inputs].index(name), self.transcript(piece).elements
        changes = self.durations(piece) * [element.rates[k] for element in elements]
        own = self._by_point(piece, [element.inputs[k] for element in elements], changes)
        return np.append(piece.experiment.inputs[name].at(piece.past), own)

    def add_sample_tables(self) -> None:
        self._on_cuts = dict.fromkeys((piece.first for piece in self.pieces), True)
        points = [piece.first + np.searchsorted(piece.times, piece.sample_times, "right") - 1 for piece in self.pieces]
        self.column("sample_point", self.pyomo.samples, np.concatenate(points))

    def _add_element_tables(self) -> None:
        m, columns = self.pyomo, np.zeros((3, len(self.times)))
        modes, rates = dict[tuple[int, str], float](), dict[tuple[int, str], float]()
        for piece, transcript, stretches in zip(self.pieces, self._transcripts, self._stretches):
            before, through = np.array([(s.before, s.after - s.before) for s in stretches]).T
            points = slice(piece.first + 1, piece.points.stop)
            columns[0, points], columns[1, points] = (np.repeat(v, N_STAGES) for v in (self.durations(piece), through))
            columns[2, points] = self._by_point(piece, before, through)[1:]
            for n in piece.points[1:]:
                element = transcript.elements[(n - piece.first - 1) // N_STAGES]
                modes |= {(n, str(k)): mode for k, mode in enumerate(element.modes.tolist())}
                rates |= {(n, s.name): rate for s, rate in zip(self.model.inputs, element.rates.tolist())}
        self.is_instant = columns[0] == 0
        for name, values in zip(("duration", "stretch", "way"), columns):
            self.column(name, m.points, values)
        self.table("mode", AnyValue, values=modes)
        self.table("input_rate", AnyValue, values=rates)

    def _add_shifts(self) -> None:
        """Add a variable for each moving break. It stays between the fixed times on either side of it."""
        limits = {}
        for number, (piece, transcript) in enumerate(zip(self.pieces, self._transcripts)):
            ends, room = np.cumsum(self.durations(piece)), ROOM * np.ptp(piece.times)
            fixed = np.flatnonzero([element.anchor == FIXED for element in transcript.elements])
            for k, moving in enumerate(transcript.breaks):
                later = np.searchsorted(fixed, moving.after)
                reach = np.array([ends[fixed[later - 1]] if later else 0.0, ends[fixed[later]]]) - ends[moving.after]
                limits[number, k] = tuple((reach + np.array([-room, room])).tolist())
        self.shift_limits = limits
        if limits:
            self.pyomo.shift = Var(list(limits), initialize=0.0, bounds=lambda _, *key: limits[key])

    def _shift(self, piece: Piece, anchor: int) -> Any:
        return 0.0 if anchor == FIXED else self.pyomo.shift[self._number(piece), anchor]

    def _at(self, piece: Piece, k: int, n: Any, states_at: Any) -> Evaluate:
        """Return an evaluator at point n of elements like the k-th, with the states taken at another point."""
        m, element, stretch = self.pyomo, self.transcript(piece).elements[k], self._stretches[self._number(piece)][k]
        left, right = self._shift(piece, stretch.left), self._shift(piece, stretch.right)
        moved = left if stretch.left == stretch.right else left + item(m.way, n) * (right - left)
        names, is_still = [signal.name for signal in element.model.inputs], stretch.left == stretch.right == FIXED

        def leaf(node: Any) -> Any:
            if node.kind in ("state", "mode"):
                return item(m.state, states_at, node.name) if node.kind == "state" else item(m.mode, n, node.name)
            if node.kind == "time":
                return item(m.inner_time, n) + moved
            if element.model is not self.model:
                return float(element.inputs[names.index(node.name)])
            is_held = is_still or self.model.inputs[names.index(node.name)].hold
            return item(m.input, n, node.name) + (0.0 if is_held else item(m.input_rate, n, node.name) * moved)

        return self.evaluator_of(piece, leaf)

    def _error(self, piece: Piece, k: int, j: int, n: Any) -> Any:
        """Give the defect of state j at point n of elements like the k-th."""
        m, element, stretch = self.pyomo, self.transcript(piece).elements[k], self._stretches[self._number(piece)][k]
        state, length = self.model.states[j], item(m.element_length, n)
        if state.name in element.assignments:
            value = self._at(piece, k, n, n - item(m.stage, n))(element.assignments[state.name])
            return (item(m.state, n, state.name) - value) / length
        at = self._at(piece, k, n, n)
        slope = at(smooth_form(element.model).equations[j])
        if state.algebraic:
            return slope
        for infusion in _infusions(element, state.name):
            slope = slope + at(infusion.rate)
        duration = item(m.duration, n)
        if stretch.left != stretch.right:
            duration += item(m.stretch, n) * (self._shift(piece, stretch.right) - self._shift(piece, stretch.left))
        return (self.change(piece, n, state.name) - duration * slope) / length

    def defects(self, piece: Piece) -> Iterator[Defect]:
        elements, stretches = self.transcript(piece).elements, self._stretches[self._number(piece)]
        for j, state in enumerate(self.model.states):
            alike: dict[object, list[int]] = defaultdict(list)
            for k, (element, stretch) in enumerate(zip(elements, stretches) if state.drift is None else ()):
                infusions = (infusion.effect for infusion in _infusions(element, state.name))
                kind = element.effect if state.name in element.assignments else tuple(infusions)
                alike[element.model, stretch.left, stretch.right, kind].append(k)
            for members in alike.values():
                points = piece.first + np.add.outer(N_STAGES * np.array(members), np.arange(1, N_STAGES + 1))
                family = Family(Rows(points.ravel().tolist()), partial(self._error, piece, members[0], j))
                yield Defect(state.name, family, partial(self.share, state.name))

    def timing(self) -> Iterator[Family]:
        def gap(piece: Piece, k: int, expression: Expression, factor: float, n: int) -> Any:
            return factor * self._at(piece, k, n, n)(expression)

        speed = TIMING_FIRMNESS * self._scales.sizes[0] / self._scales.fast_time
        for piece, transcript in zip(self.pieces, self._transcripts):
            for moving in transcript.breaks:
                point, factor = piece.first + N_STAGES * (moving.after + 1), speed / abs(moving.rate)
                rule = partial(gap, piece, moving.after, moving.gap, factor / self._mean_sizes[1] ** 0.5)
                yield Family(Rows([point]), rule)

    def initial_point(self, piece: Piece) -> int:
        """Give the point after the steady start and the algebraic equations, and before any event."""
        transcript = self.transcript(piece)
        return piece.first + N_STAGES * (transcript.n_before + any(state.algebraic for state in self.model.states))

    def _reported(self, piece: Piece) -> Array:
        """Give the points that a result shows: one for each time, and two where the states jump."""
        first, elements = self.initial_point(piece) - piece.first, self.transcript(piece).elements
        times = piece.times[first:]
        jumps = [end for end, element in zip(self.mesh(piece).cuts[1:], elements) if element.assignments]
        lasts = np.searchsorted(times, np.unique(times), "right") - 1
        twice = np.searchsorted(times, [*jumps, *filter(None, [piece.experiment.rest_time])])
        return first + np.union1d(lasts, twice[twice < len(times)]).astype(int)

    def report_times(self, piece: Piece) -> Array:
        return piece.times[self._reported(piece)]

    def resample(self, piece: Piece, values: Array, times: Array, smooth: bool) -> Array:
        return values[self._reported(piece)[: len(times)]]
