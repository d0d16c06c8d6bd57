"""An integration written down step by step, as the mesh of a Pyomo model: a Radau step is a collocation element."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.runs.routes import Route
from odeml.dynamics.runs.walker import Walker
from odeml.dynamics.schedule import Action, planned_actions, running
from odeml.language.expressions import TIME, Apply, Expression, names_in
from odeml.language.model import Event, Model
from odeml.native.stepper.workspace import N_STAGES
from odeml.native.walk import records
from odeml.native.walk.records import NOTE_ARGUMENTS, NOTE_KIND, NOTE_NUMBER, NOTE_RATE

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
    """Adds what a walker does on one route to a transcript, from the walk's notes."""

    def __init__(self, transcript: Transcript, walker: Walker, route: Route) -> None:
        self._transcript = transcript
        self._elements = transcript.elements
        self._walker = walker
        self._route = route
        self._compiled = walker.compiled
        self._actions: list[Action] | None = None
        self._infusions: list[Action] = []
        self._fired: list[Event] = []
        self._n_steps = 0
        walker.stepper.keep_history()
        walker.stepper.w.lands = 1

    def read_notes(self) -> None:
        """Take over the notes since the last call."""
        if self._actions is None:
            self._actions = planned_actions(self._walker, self._route)
            for action in self._actions:
                if action.kind in ("start", "stop") and action.time < self._route.record.start:
                    self._infusions = running(self._infusions, action)
        stepper = self._walker.stepper
        self._ends_at_output = np.isin(stepper.history[: stepper.w.n_history, 1], self._route.times)
        notes = self._walker.notes
        for note in notes.rows.copy():
            self._read(note, self._actions)
        notes.record.n_rows = 0

    def _read(self, note: Array, actions: list[Action]) -> None:
        number = int(note[NOTE_NUMBER])
        match note[NOTE_KIND]:
            case records.STEPPED:
                self._add_steps(self._element_at(note), number)
            case records.FIXED_TIME:
                self._anchor(FIXED, note)
            case records.ACTING:
                self._begin_action(actions[number], note)
            case records.SWITCHING:
                self._switch(self._compiled.smooth.switches[number].margin, note)
            case records.SETTLED if number >= 0:
                self._jump(note, actions[number].assignments, actions[number].effect)
            case records.SETTLED:
                self._jump(note, {}, None)
            case records.FIRING:
                self._fired.append(self._compiled.whens[number])
            case records.ASSIGNED:
                self._end_firing(note)

    def _element_at(self, note: Array) -> Element:
        """Give an element without duration at the place of a note."""
        w = self._walker.stepper.w
        arguments, rates = note[NOTE_ARGUMENTS:].reshape(2, -1)
        time = float(arguments[w.time_slot])
        states = arguments[None, : w.n].repeat(N_STAGES + 1, axis=0)
        inputs = slice(w.first_signal, w.time_slot)
        modes = arguments[w.first_mode :]
        infusions = tuple(self._infusions)
        return Element(self._compiled.model, time, time, states, modes, arguments[inputs], rates[inputs], infusions)

    def _add_steps(self, now: Element, n_steps: int) -> None:
        """Add the steps that led to `now`. Those that end at an output are fixed."""
        for k in range(self._n_steps, n_steps):
            row = self._walker.stepper.history[k]
            inputs = now.inputs + now.rates * (row[0] - now.end)
            states = row[2:].reshape(N_STAGES + 1, -1)
            anchor = FIXED if self._ends_at_output[k] and row[1] < now.end else None
            self._elements.append(replace(now, start=row[0], end=row[1], states=states, inputs=inputs, anchor=anchor))
        self._n_steps = n_steps

    def _begin_action(self, action: Action, note: Array) -> None:
        if names_in("parameter", action.timing):
            self._move(note, Apply("+", (TIME, Apply("negate", (action.timing,)))), 1.0)
        else:
            self._anchor(FIXED, note)
        if action.kind in ("start", "stop"):
            self._infusions = running(self._infusions, action)

    def _switch(self, margin: Expression, note: Array) -> None:
        """Let a switch move if the unknowns move it, and it changes anything."""
        rate = float(note[NOTE_RATE])
        if (names_in("state", margin) or names_in("parameter", margin)) and 0 < abs(rate) < np.inf:
            self._move(note, margin, rate)
        else:
            self._anchor(FIXED, note)

    def _end_firing(self, note: Array) -> None:
        assignments = {name: value for event in self._fired for name, value in event.assignments.items()}
        if assignments:
            self._jump(note, assignments, tuple(id(event.assignments) for event in self._fired))
        self._fired.clear()

    def _anchor(self, anchor: int, note: Array) -> None:
        """Anchor the present end. Two anchors at one time get an element between them, which may grow."""
        last = self._elements[-1].anchor if self._elements else FIXED
        if last is None:
            self._elements[-1].anchor = anchor
        elif last != anchor:
            self._elements.append(replace(self._element_at(note), anchor=anchor))

    def _move(self, note: Array, gap: Expression, rate: float) -> None:
        self._anchor(len(self._transcript.breaks), note)
        self._transcript.breaks.append(MovingBreak(len(self._elements) - 1, gap, rate))

    def _jump(self, note: Array, assignments: Mapping[str, Expression], effect: object) -> None:
        """Add a jump if there are assignments, or algebraic states that may have followed a change."""
        if assignments or len(self._compiled.algebraic):
            anchor = self._elements[-1].anchor if self._elements else FIXED
            after = self._element_at(note)
            self._elements.append(replace(after, anchor=anchor, assignments=assignments, effect=effect))
