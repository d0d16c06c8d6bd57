"""One run of a model through one experiment: smooth stretches in native code, and the breaks between them here."""

import heapq
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from odeml.data.dataset import Experiment, Signal
from odeml.dynamics.breaks import Crossing, compiled_model
from odeml.dynamics.native.stepper import Stepper
from odeml.dynamics.native.workspace import DONE, NOT_FINITE, SWITCHED, TOO_MANY_STEPS
from odeml.dynamics.past import Past, history_rows, stated_past
from odeml.dynamics.schedule import Action, actions_of, on_nearest, running
from odeml.dynamics.transcript import Element, Recorder, Transcript
from odeml.errors import NumericalError
from odeml.language.expressions import TIME, Apply, Expression, names_in
from odeml.language.model import Dose, Event, Model, State
from odeml.language.rewriting import before_the_start
from odeml.vectorized import Array

# A break costs as much as so many steps.
STEPS_PER_BREAK = 40
# An event fires without end if it recurs within this share of the run so far; a switch, if it does so this often.
TOO_SOON, MOST_QUICK_SWITCHES = 1e-7, 30
# After an event has fired, a step is at most so many times the wait for it, so that the next cannot hide.
WAITS_PER_STEP = 10
# On a log scale every decade of a decay counts.
LOG_DEPTH = 1e-25
# Towards a steady state the time grows by this factor, until so many rounds in a row change y by less than this.
REST_GROWTH, QUIET_ROUNDS, QUIET, MOST_ROUNDS, MOST_STEPS_TO_REST = 5.0, 3, 1e-7, 30, 100_000


@dataclass(frozen=True)
class Accuracy:
    """The relative error that a step may make, and the steps after which a run is given up."""

    tolerance: float = 1e-9
    most_steps: int = 5_000_000


class Integration:
    """`first` has the states in column 0. Any further columns are their slopes, of which the parameters' come last.

    `units` are typical sizes of what the slopes are by. After `run`, `jumps` has (time, y before, y after).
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
    ) -> None:
        self._model, self._p, self._experiment, self._accuracy, self._units = model, p, experiment, accuracy, units
        self._compiled = compiled = compiled_model(model)
        self._stepper = stepper = Stepper(compiled.kernels, first, accuracy.tolerance, accuracy.most_steps)
        stepper.arguments[len(first) : stepper.w.first_signal] = p
        if units is not None:
            stepper.least[1:] /= units
        if any(observable.noise.needs_positive_values for observable in model.observables):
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
        self._n_quick, self._lags, self._outputs = 0, list[float](), np.empty(0)
        self._is_plain = not (self._whens or compiled.smooth.switches or len(compiled.algebraic))

    @property
    def n_steps(self) -> int:
        """Count the steps tried, and each break as several."""
        return self._accuracy.most_steps - self._stepper.w.steps_left

    @property
    def _now(self) -> float:
        return float(self._stepper.arguments[self._stepper.w.time_slot])

    @np.errstate(all="ignore")
    def run(self, times: Array, past: Past | None = None, resumed: bool = False, closed: bool = True) -> Array:
        """Give y at sorted `times`, after whatever happens at each. It starts from before what happens at the first.

        A `resumed` run has no steady start. One that is not `closed` leaves what happens at its last time undone.
        """
        start, end, stepper = float(times[0]), float(times[-1]), self._stepper
        if self._model.steady and not resumed:
            self._start_steady(start)
        self._plan(start, times, past)
        out = stepper.set_outputs(times)
        self._enter(start)
        self._settle(self._still, fires=bool(self._model.steady and not resumed))
        self._go(end, closed)
        if closed and end == self._experiment.rest_time:
            n_written, before = stepper.w.next_output, self.y.copy()
            self._outputs, stepper.w.n_outputs = np.empty(0), n_written
            n_jumps = len(self.jumps)
            self._come_to_rest()
            self.jumps[n_jumps:] = [(end, before, self.y.copy())]
        out[stepper.w.next_output :] = self.y
        return out

    def _plan(self, start: float, times: Array, past: Past | None) -> None:
        """List the times at which a stretch must end."""
        model, system, inputs = self._model, self._compiled.system, self._experiment.inputs
        self._start, self._outputs, self._actions = start, times, deque[Action]()
        for action in (on_nearest(action, times) for action in actions_of(model, self._p, self._experiment)):
            if action.time >= start:
                self._actions.append(action)
            elif action.kind in ("start", "stop"):
                self._infuse(action)
        driving = [*(state.equation for state in model.states), *(event.trigger for event in self._whens)]
        corners = [inputs[name].corners for name in names_in("input", *driving)]
        self._signals = [(inputs[signal.name], 0.0) for signal in model.inputs]
        if "memory" in model.features:
            lags, names = system.lags(self._p), model.state_names
            delayed = [names.index(d.symbol.name) if d.symbol.kind == "state" else -1 for d in model.delays]
            self._lags = sorted({lag for k, lag in zip(delayed, lags) if k >= 0 and lag > 0})
            corners += [inputs[d.symbol.name].corners + lag for d, k, lag in zip(model.delays, delayed, lags) if k < 0]
            # The seam between the past and the present comes round again, ever smoother.
            corners.append(start + np.outer(self._lags, [1, 2]).ravel())
            self._signals += [(None, 0.0), *((inputs.get(d.symbol.name), lag) for d, lag in zip(model.delays, lags))]  # type: ignore[list-item]
            past = past or stated_past(system, self.y[:, 0].copy(), self._p, inputs)
            self._remember(np.array(lags), np.array(delayed, np.int64), past)
        last = np.inf if times[-1] == self._experiment.rest_time else times[-1]
        self._corners = sorted({t for own in corners for t in own[(own > start) & (own <= last)].tolist()})

    def _remember(self, lags: Array, delayed: Array, past: Past) -> None:
        stepper = self._stepper
        stepper.share("lags", lags)
        stepper.w.n_delays = len(stepper.share("delayed", delayed))
        if self._lags:
            # With steps no longer than the delay, a delayed state is always one that is already known.
            stepper.w.longest = self._lags[0]
            stepper.keep_history(history_rows(past, self._start - self._lags[-1], self._start))

    def _next_stop(self, end: float) -> float:
        return min(end, self._corners[0] if self._corners else end, self._actions[0].time if self._actions else end)

    def _enter(self, time: float) -> None:
        """Begin a stretch here, with the signals as they are from now to the next corner."""
        stepper = self._stepper
        while self._corners and self._corners[0] <= time:
            heapq.heappop(self._corners)
        ahead = self._corners[0] if self._corners else max(self._outputs[-1:].tolist() or [time])
        for k, (signal, lag) in enumerate(self._signals, stepper.w.first_signal):
            if signal is not None:
                stepper.base[k] = value = signal.at(time - lag)
                stepper.rate[k] = (
                    0.0 if signal.hold or ahead <= time else (signal.at(ahead - lag) - value) / (ahead - time)
                )
        stepper.begin(time, time)

    def _go(self, end: float, closed: bool = True) -> None:
        stepper, recorder = self._stepper, self._recorder
        while True:
            now = stepper.w.start
            while self._actions and self._actions[0].time <= now and (closed or now < end):
                self._act(self._actions.popleft())
            if recorder and (now >= end or now in self._outputs):
                recorder.fix()
            if now >= end:
                return
            stepper.w.end = stop = self._next_stop(end)
            while True:
                status = stepper.advance()
                if recorder:
                    recorder.add_steps(self._outputs)
                if status != SWITCHED:
                    break
                self._switch()
            if status != DONE:
                raise self._failure(status)
            is_corner = bool(self._corners and self._corners[0] <= stop)
            if stop >= end and not closed:
                stepper.w.start = stop
                continue
            if recorder and is_corner:
                recorder.fix()
            self._enter(stop)
            if is_corner and not self._is_plain:
                self._settle(self._still)

    def _update_modes(self, shift: Array) -> None:
        """Bring the modes and the algebraic states into line with the other states, and with each other."""
        stepper = self._stepper
        for _ in range(MOST_QUICK_SWITCHES):
            for _ in stepper.modes:
                if np.array_equal(due := stepper.modes_due(), stepper.modes):
                    break
                stepper.modes[:] = due
            self._crossing.make_consistent(shift)
            if not len(self._compiled.algebraic) or np.array_equal(stepper.modes_due(), stepper.modes):
                return
        raise self._endless(self._model.states[self._compiled.algebraic[0]])

    def _jumped(self, assignments: Mapping[str, Expression], effect: object) -> None:
        if not np.isfinite(self.y[:, 0]).all():
            name = self._model.state_names[int(np.isfinite(self.y[:, 0]).argmin())]
            raise NumericalError(f"{name} becomes NaN or overflows at t = {self._now:.6g}")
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
            if (event := waiting.pop(0)).assignments:
                wait, self._fired[event] = self._now - self._fired.get(event, -np.inf), self._now
                if wait <= TOO_SOON * (self._now - self._start):
                    raise self._endless(event)
                self._stepper.w.step = min(self._stepper.w.step, WAITS_PER_STEP * wait)
                self._crossing.assign(event.assignments, shift)
                self._update_modes(shift)
                self._jumped(event.assignments, id(event.assignments))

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
        is_quick = self._now - max(self.switch_times[-1:] or [-np.inf]) <= TOO_SOON * (self._now - self._start)
        self._n_quick = self._n_quick + 1 if is_quick else 0
        if self._n_quick > MOST_QUICK_SWITCHES:
            raise self._endless(switch.owner)
        self.switch_times.append(self._now)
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
            self.jumps.append((self._now, before, self.y.copy()))
            for lag in self._lags:
                heapq.heappush(self._corners, self._now + lag)
            self._stepper.w.end = min([self._stepper.w.end, *self._corners[:1]])

    def _start_steady(self, start: float) -> None:
        """Run the equations of before the start to their steady state, with the inputs and the time held."""
        earlier = before_the_start(self._model)
        values = [*self._compiled.system.inputs_at(self._experiment.inputs, start, True), np.nextafter(start, -np.inf)]
        held = {signal.name: Signal(np.zeros(1), np.array([v]), True) for signal, v in zip(earlier.inputs, values)}
        lead = Integration(
            earlier,
            self._p,
            Experiment("", np.zeros(1), {}, held),
            self.y,
            self._accuracy,
            self._units,
            self._transcript,
        )
        lead.run(np.zeros(1))
        try:
            lead._come_to_rest()
        except NumericalError as error:
            raise NumericalError(f"before the start, {error}") from None
        finally:
            self._stepper.w.steps_left -= lead.n_steps
        self.y[:], self._were_true = lead.y, lead._were_true
        if self._transcript:
            self._transcript.n_before = len(self._transcript.elements)

    def _come_to_rest(self) -> None:
        stepper, system = self._stepper, self._compiled.system
        self._go(max([self._now, *self._corners, *(action.time for action in self._actions)]))
        most = min(self._accuracy.most_steps, self.n_steps + MOST_STEPS_TO_REST)
        stepper.w.steps_left, self._accuracy = most - self.n_steps, replace(self._accuracy, most_steps=most)
        stepper.slopes()
        rates = self._compiled.linearised(self._compiled.smooth.equations, stepper.arguments)[:, 1 : 1 + len(self.y)]
        fastest = np.nan_to_num(np.abs(rates.diagonal() * stepper.kernels.mass), posinf=0).max()
        origin, span, n_quiet = self._now, 10 / fastest if fastest else 1.0, 0
        for _ in range(MOST_ROUNDS):
            before, n_switches = self.y.copy(), len(self.switch_times)
            sizes = (stepper.largest + stepper.floor)[:, None]
            try:
                self._go(origin + span)
            except NumericalError:
                if stepper.w.steps_left >= 0 and np.abs(self.y).max() < 1e100:
                    raise
                break
            changes = np.abs(self.y - before) / sizes / ((np.abs(self.y) / sizes).max(axis=0) + stepper.least)
            changes[:, 0] = np.abs(self.y - before)[:, 0] / sizes[:, 0]
            is_quiet = (
                changes[:, 0].max() < QUIET and changes.max() < QUIET**0.5 and n_switches == len(self.switch_times)
            )
            n_quiet, span = (n_quiet + 1) * is_quiet, span * REST_GROWTH
            if n_quiet == QUIET_ROUNDS:
                return
        name = system.model.state_names[int((np.abs(self.y - before)[:, 0] / sizes[:, 0]).argmax())]
        raise NumericalError(f"no steady state is reached: {name} still changes at t = {self._now:.6g}")

    def _endless(self, owner: Event | State) -> NumericalError:
        what = "fires" if isinstance(owner, Event) else "switches back and forth"
        remedy = "add a condition that ends it" if isinstance(owner, Event) else "a steep tanh would let it slide"
        return NumericalError(f"{self._model.place(owner)} {what} without end at t = {self._now:.6g}; {remedy}")

    def _failure(self, status: int) -> NumericalError:
        model, w = self._model, self._stepper.w
        time = w.start + w.elapsed
        if status == TOO_MANY_STEPS:
            breaks = f", after {len(self.switch_times):,} switches" * bool(self.switch_times)
            return NumericalError(f"the integration needs too many steps to get past t = {time:.6g}{breaks}")
        if status == NOT_FINITE and np.abs(self.y).max() < 1e100:
            return NumericalError(f"{model.place(model.states[w.culprit])} gives NaN or overflows at t = {time:.6g}")
        if len(self._compiled.algebraic):
            cause = "the solution blows up, or an algebraic equation loses its solution or has an index above 1"
        else:
            cause = "the solution blows up or is not smooth"
        state = model.states[k := int(np.argmax(np.nan_to_num(np.abs(self._stepper.slopes()), nan=np.inf)))]
        return NumericalError(
            f"{model.place(state)} cannot be integrated past t = {time:.6g}, "
            f"where {state.name} = {self.y[k, 0]:.3g}: {cause}"
        )
