"""One run of a model through one experiment: smooth stretches in native code, and the breaks between them here."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.past import Past
from odeml.dynamics.runs.breaks import Crossing, compiled_model
from odeml.dynamics.runs.failures import endless, failure
from odeml.dynamics.runs.rest import come_to_rest, held_conditions, is_steady_at_start, way_to_rest
from odeml.dynamics.runs.signals import Signals
from odeml.dynamics.runs.transcript import Element, Recorder, Transcript
from odeml.dynamics.schedule import Action, actions_of, on_nearest, running
from odeml.errors import NumericalError
from odeml.language.expressions import TIME, Apply, Expression, names_in
from odeml.language.model import Dose, Event, Model
from odeml.language.rewriting import before_the_start
from odeml.native.stepper.stepper import Stepper
from odeml.native.stepper.workspace import DONE, SWITCHED

# A break costs as much as so many steps.
STEPS_PER_BREAK = 40
# An event fires without end if it recurs within this share of the run so far; a switch, if it does so this often.
TOO_SOON, MOST_QUICK_SWITCHES = 1e-7, 30
# After an event has fired, a step is at most so many times the wait for it, so that the next cannot hide.
WAITS_PER_STEP = 10
# On a log scale every decade of a decay counts.
LOG_DEPTH = 1e-25

# Runs of one model may share these, by their `way_to_rest`.
SteadyStates = dict[bytes, tuple[Array, list[bool]]]


@dataclass(frozen=True)
class Accuracy:
    """The relative error that a step may make, and the steps after which a run is given up."""

    tolerance: float = 1e-9
    most_steps: int = 5_000_000


class Integration:
    """`first` has the states in column 0. Any further columns are their slopes, of which the parameters' come last.

    Those are by all parameters, or by the `varied` ones.
    `units` are typical sizes of what the slopes are by: without `varied`, of all first states first.
    After `run`, `jumps` has (time, y before, y after).
    """

    def __init__(
        self,
        model: Model,
        p: Array,
        experiment: Experiment,
        first: Array,
        accuracy: Accuracy,
        units: Array | None = None,
        transcript: Transcript | None = None,
        varied: Array | None = None,
    ) -> None:
        self._model, self._p, self._experiment, self._accuracy, self._units = model, p, experiment, accuracy, units
        self._compiled, self._varied = (compiled := compiled_model(model)), varied
        self._stepper = stepper = Stepper(compiled.kernels, first, accuracy.tolerance, accuracy.most_steps, varied)
        self.steady_states: SteadyStates = {}
        stepper.arguments[len(first) : stepper.w.first_signal] = p
        if units is not None:
            stepper.least[1:] /= units
            stepper.typical[:] = units[: len(first)] if varied is None else 0.0
        if compiled.has_log_noise:
            stepper.depth[:] = LOG_DEPTH
        self.y, self._crossing, self._still = stepper.y, Crossing(compiled, stepper), np.zeros(first.shape[1] - 1)
        self.jumps: list[tuple[float, Array, Array]] = []
        self.switch_times: list[float] = []
        self._infusions: list[Action] = []
        self._transcript = transcript
        self._recorder = transcript and Recorder(transcript, model, stepper, self._infusions)
        self._whens = [event for event in model.events if not event.is_timed]
        self._were_true: list[bool] = [True] * len(self._whens)
        self._fired: dict[Event, float] = {}
        self._n_quick, self._n_fired, self._actions = 0, 0, deque[Action]()
        self._is_plain = not (self._whens or compiled.smooth.switches or len(compiled.algebraic))
        self._passes_corners = not (self._recorder or compiled.reacts_to_corners)

    @property
    def n_steps(self) -> int:
        """Count the steps tried, and each break as several."""
        return self._accuracy.most_steps - self._stepper.w.steps_left

    @np.errstate(all="ignore")
    def run(self, times: Array, past: Past | None = None, resumed: bool = False, closed: bool = True) -> Array:
        """Give y at sorted `times`, after whatever happens at each. It starts from before what happens at the first.

        A `resumed` run has no steady start. One that is not `closed` leaves what happens at its last time undone.
        """
        start, end, stepper = float(times[0]), float(times[-1]), self._stepper
        if starts_steady := not resumed and is_steady_at_start(self._model, self._experiment, start):
            self._start_steady(start)
        self._signals = Signals(self._compiled.system, stepper, self._p, self._experiment, times, past)
        self._start, self._outputs, out = start, times, stepper.set_outputs(times)
        self._plan()
        if self._whens and not starts_steady:
            self._signals.enter(start, from_left=True)
            self._update_modes(self._still)
            self._were_true = self._crossing.conditions()
        self._signals.enter(start)
        self._meet_signals(fires=closed or start < end)
        self._go(end, closed)
        if closed and end == self._experiment.rest_time:
            before, n_jumps, stepper.w.n_outputs = self.y.copy(), len(self.jumps), stepper.w.next_output
            self._come_to_rest()
            self.jumps[n_jumps:] = [(end, before, self.y.copy())]
        out[stepper.w.next_output :] = self.y
        return out

    def _plan(self) -> None:
        """Queue the actions to come, and set those infusions running that began earlier."""
        for action in actions_of(self._model, self._p, self._experiment):
            if (action := on_nearest(action, self._outputs)).time >= self._start:
                self._actions.append(action)
            elif action.kind in ("start", "stop"):
                self._infuse(action)

    def _go(self, end: float, closed: bool = True) -> None:
        stepper, recorder, actions = self._stepper, self._recorder, self._actions
        now = stepper.w.start
        while True:
            while actions and actions[0].time <= now and (closed or now < end):
                self._act(actions.popleft())
            if recorder and (now >= end or now in self._outputs):
                recorder.fix()
            if now >= end:
                return
            limit = min(end, actions[0].time if actions else end)
            stepper.w.end = min(limit, self._signals.next_corner)
            if self._passes_corners:
                self._signals.queue_corners(limit)
            is_due = self._flow()
            if (now := stepper.w.end) < end or closed:
                if (is_corner := self._signals.next_corner <= now) and recorder:
                    recorder.fix()
                self._signals.enter(now)
                # What is set for this very time goes before what a condition fires at it.
                is_due &= is_corner or not (actions and actions[0].time <= now)
                if is_due or (is_corner and not self._is_plain):
                    self._meet_signals(fires=True)

    def _flow(self) -> bool:
        """Go to the end of the stretch. Say whether a condition may turn right there, with the next one's inputs."""
        while True:
            status = self._stepper.advance()
            if self._recorder:
                self._recorder.add_steps(self._outputs)
            if status not in (DONE, SWITCHED):
                raise failure(self._model, self._stepper, status, len(self.switch_times))
            if status == DONE or (self._whens and self._stepper.time >= self._stepper.w.end):
                return status == SWITCHED
            self._switch()

    def _meet_signals(self, fires: bool) -> None:
        """Settle at the start of a stretch whose inputs may have jumped."""
        if self._recorder and self._whens:
            self._recorder.fix()
        before, n_fired = self.y.copy(), self._n_fired
        self._settle(self._still, fires)
        if self._n_fired > n_fired:
            self._note_break(before)

    def _update_modes(self, shift: Array) -> None:
        """Bring the modes and the algebraic states into line with the other states, and with each other."""
        stepper = self._stepper
        if self._is_plain:
            return
        for _ in range(MOST_QUICK_SWITCHES):
            for _ in stepper.modes:
                if np.array_equal(due := stepper.modes_due(), stepper.modes):
                    break
                stepper.modes[:] = due
            self._crossing.make_consistent(shift)
            if not len(self._compiled.algebraic) or np.array_equal(stepper.modes_due(), stepper.modes):
                return
        raise endless(self._model, self._model.states[self._compiled.algebraic[0]], self._stepper.time)

    def _jumped(self, assignments: Mapping[str, Expression], effect: object) -> None:
        if not np.isfinite(self.y[:, 0]).all():
            name = self._model.state_names[int(np.isfinite(self.y[:, 0]).argmin())]
            raise NumericalError(f"{name} becomes NaN or overflows at t = {self._stepper.time:.6g}")
        if self._recorder and (assignments or len(self._compiled.algebraic)):
            self._recorder.jump(self._recorder.here(), assignments, effect)
        self._stepper.take_sizes()

    def _settle(self, shift: Array, fires: bool = True, action: Action | None = None) -> None:
        """Follow a change, by an `action` or of the inputs, through: to the modes, and to the events that it fires."""
        self._update_modes(shift)
        self._jumped(*((action.assignments, action.effect) if action and self._recorder else ({}, None)))
        waiting: list[Event] = []
        while True:
            are_true = self._crossing.conditions()
            waiting += [e for e, now, was in zip(self._whens, are_true, self._were_true) if now and not was and fires]
            self._were_true = are_true
            if not waiting:
                return
            fired = [event for event in waiting if event.jointly] or waiting[:1]
            event, waiting = fired[0], [other for other in waiting if other not in fired]
            if assignments := {name: value for other in fired for name, value in other.assignments.items()}:
                wait, self._fired[event] = self._stepper.time - self._fired.get(event, -np.inf), self._stepper.time
                if wait <= TOO_SOON * (self._stepper.time - self._start):
                    raise endless(self._model, event, self._stepper.time)
                self._stepper.w.step = min(self._stepper.w.step, WAITS_PER_STEP * wait)
                self._n_fired += 1
                self._crossing.assign(assignments, shift)
                self._update_modes(shift)
                self._jumped(assignments, tuple(id(other.assignments) for other in fired))

    def _infuse(self, action: Action) -> None:
        self._infusions[:] = running(self._infusions, action)
        self._stepper.feed[:] = 0.0
        for infusion in self._infusions:
            self._add(self._stepper.feed, infusion)

    def _add(self, target: Array, dose: Action) -> None:
        assert isinstance(dose.source, Dose) and dose.size is not None
        row = self._model.state_names.index(dose.source.state)
        target[row] += np.append(dose.size[0], self._crossing.by_unknowns(dose.size[1:]))

    def _act(self, action: Action) -> None:
        crossing, recorder, before = self._crossing, self._recorder, self.y.copy()
        if recorder and names_in("parameter", action.timing):
            recorder.move(recorder.here(), Apply("+", (TIME, Apply("negate", (action.timing,)))), 1.0)
        elif recorder:
            recorder.fix()
        if moves := (shift := crossing.by_unknowns(action.slopes)).any():
            crossing.move_slopes(crossing.velocity(), shift)
        if isinstance(action.source, Event):
            crossing.assign(action.source.assignments, shift)
        elif action.kind == "bolus":
            self._add(self.y, action)
        else:
            self._infuse(action)
        self._settle(shift, action=action)
        if moves:
            crossing.move_slopes(crossing.velocity(), -shift)
        self._note_break(before)

    def _switch(self) -> None:
        stepper, crossing, before = self._stepper, self._crossing, self.y.copy()
        switch = self._compiled.smooth.switches[int((stepper.modes_due() != stepper.modes).argmax())]
        is_quick = self._stepper.time - max(self.switch_times[-1:] or [-np.inf]) <= TOO_SOON * (
            self._stepper.time - self._start
        )
        self._n_quick = self._n_quick + 1 if is_quick else 0
        if self._n_quick > MOST_QUICK_SWITCHES:
            raise endless(self._model, switch.owner, self._stepper.time)
        self.switch_times.append(self._stepper.time)
        shift, rate = crossing.shift_of(switch.margin, velocity := crossing.velocity())
        if self._recorder:
            self._record_switch(self._recorder.here(), switch.margin, rate, velocity)
        crossing.move_slopes(velocity, shift)
        self._settle(shift)
        crossing.move_slopes(crossing.velocity(), -shift)
        self._note_break(before)

    def _record_switch(self, before: Element, margin: Expression, rate: float, velocity: Array) -> None:
        """Let a switch move in the transcript if the unknowns move it, and it changes anything."""
        assert self._recorder
        stepper, states = self._stepper, self.y.copy()
        self._update_modes(self._still)
        fires = any(now and not was for now, was in zip(self._crossing.conditions(), self._were_true))
        matters = fires or not np.allclose(self._crossing.velocity(), velocity, rtol=1e-9, atol=0)
        matters |= bool(len(self._compiled.algebraic))
        stepper.modes[:], self.y[:] = before.modes, states
        if matters and (names_in("state", margin) or names_in("parameter", margin)) and 0 < abs(rate) < np.inf:
            self._recorder.move(before, margin, rate)
        else:
            self._recorder.fix(before)

    def _note_break(self, before: Array) -> None:
        self._stepper.w.fresh = 1
        self._stepper.w.steps_left -= STEPS_PER_BREAK
        if not np.array_equal(before[:, 0], self.y[:, 0]):
            self.jumps.append((self._stepper.time, before, self.y.copy()))
            self._signals.echo_jump()

    def _start_steady(self, start: float) -> None:
        earlier = before_the_start(self._model)
        conditions = held_conditions(earlier, self._experiment, start)
        key = way_to_rest(earlier, conditions, self._p, self.y, self._stepper.varied)
        if key not in self.steady_states:
            lead = Integration(
                earlier, self._p, conditions, self.y, self._accuracy, self._units, self._transcript, self._varied
            )
            try:
                lead.run(np.zeros(1))
                lead._come_to_rest()
            except NumericalError as error:
                raise NumericalError(f"before the start, {error}") from None
            finally:
                self._stepper.w.steps_left -= lead.n_steps
            self.steady_states[key] = lead.y, lead._were_true
        self.y[:], self._were_true = self.steady_states[key]
        if self._transcript:
            self._transcript.n_before = len(self._transcript.elements)

    def _come_to_rest(self) -> None:
        self._go(max([self._stepper.time, *(action.time for action in self._actions)]))
        come_to_rest(self._compiled, self._stepper, self._go)
