"""An integration written down step by step, as the mesh of a Pyomo model: a Radau step is a collocation element."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.schedule import Action
from odeml.language.expressions import Expression
from odeml.language.model import Model
from odeml.native.stepper.stepper import Stepper
from odeml.native.stepper.workspace import N_STAGES

FIXED = -1


@dataclass
class Element:
    """A step of `model`, or with no duration a jump by `assignments`, which elements of the same `effect` share.

    `states` has a row for each node. `inputs` are those at its start, which change at `rates`. Its end is FIXED in
    time, moves with the break numbered `anchor`, or with None lies between the ends that are anchored.
    """

    model: Model
    start: float
    end: float
    states: Array
    modes: Array
    inputs: Array
    rates: Array
    infusions: tuple[Action, ...]
    anchor: int | None = None
    assignments: Mapping[str, Expression] = field(default_factory=dict)
    effect: object = None


@dataclass(frozen=True)
class MovingBreak:
    """At the end of the element numbered `after`, `gap` is zero. Near there it changes at `rate`."""

    after: int
    gap: Expression
    rate: float


@dataclass
class Transcript:
    """The first `n_before` elements lead to a steady start, on a clock of their own."""

    elements: list[Element] = field(default_factory=list)
    breaks: list[MovingBreak] = field(default_factory=list)
    n_before: int = 0


class Recorder:
    """Adds what one stepper does to a transcript. `infusions` are those that are running."""

    def __init__(self, transcript: Transcript, model: Model, stepper: Stepper, infusions: list[Action]) -> None:
        self._transcript, self._elements = transcript, transcript.elements
        self._model, self._stepper, self._infusions = model, stepper, infusions
        stepper.keep_history()
        stepper.w.lands = 1

    def here(self) -> Element:
        """Give an element without duration at the place where the stepper stands."""
        stepper, w = self._stepper, self._stepper.w
        time, inputs = stepper.time, slice(w.first_signal, w.time_slot)
        signals = stepper.modes.copy(), stepper.arguments[inputs].copy(), stepper.rate[inputs].copy()
        states = np.tile(stepper.y[:, 0], (N_STAGES + 1, 1))
        return Element(self._model, time, time, states, *signals, tuple(self._infusions))

    def add_steps(self, outputs: Array) -> None:
        """Take over the steps since the last call. Those that end at an output are fixed."""
        stepper, now = self._stepper, self.here()
        rows, stepper.w.n_history = stepper.history[: stepper.w.n_history].copy(), 0
        for row, is_output in zip(rows, np.isin(rows[:, 1], outputs) & (rows[:, 1] < now.end)):
            inputs, states = now.inputs + now.rates * (row[0] - now.end), row[2:].reshape(N_STAGES + 1, -1)
            anchor = FIXED if is_output else None
            self._elements.append(replace(now, start=row[0], end=row[1], states=states, inputs=inputs, anchor=anchor))

    def _anchor(self, anchor: int, before: Element) -> None:
        """Anchor the present end. Two anchors at one time get an element between them, which may grow."""
        if (last := self._elements[-1].anchor if self._elements else FIXED) is None:
            self._elements[-1].anchor = anchor
        elif last != anchor:
            self._elements.append(replace(before, anchor=anchor))

    def fix(self, before: Element | None = None) -> None:
        self._anchor(FIXED, before or self.here())

    def move(self, before: Element, gap: Expression, rate: float) -> None:
        self._anchor(len(self._transcript.breaks), before)
        self._transcript.breaks.append(MovingBreak(len(self._elements) - 1, gap, rate))

    def jump(self, after: Element, assignments: Mapping[str, Expression], effect: object) -> None:
        anchor = self._elements[-1].anchor if self._elements else FIXED
        self._elements.append(replace(after, anchor=anchor, assignments=assignments, effect=effect))
