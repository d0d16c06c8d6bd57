"""One run of a model through one experiment. The native walk does it; steady states and the past are prepared here."""

from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.past import Past, history_rows, stated_past
from odeml.dynamics.runs.compiled import compiled_model
from odeml.dynamics.runs.rest import come_to_rest, held_conditions, is_steady_at_start, way_to_rest
from odeml.dynamics.runs.routes import Route, remembered_lags
from odeml.dynamics.runs.transcript import Recorder, Transcript
from odeml.dynamics.runs.walker import Walker
from odeml.errors import NumericalError
from odeml.language.model import Model
from odeml.language.rewriting import before_the_start
from odeml.native.walk.records import ACTION_TIME, WALK

# Runs of one model may share these, by their `way_to_rest`: y, and which conditions are true.
SteadyStates = dict[bytes, tuple[Array, Array]]


@dataclass(frozen=True)
class Accuracy:
    """The relative error that a step may make, and the steps after which a run is given up."""

    tolerance: float = 1e-9
    most_steps: int = 5_000_000


class Integration:
    """`first` has the states in column 0. Any further columns are their slopes, of which the parameters' come last.

    Those are by all parameters, or by the `varied` ones.
    `units` are typical sizes of what the slopes are by: without `varied`, of all first states first.
    After `run`, `jumps` has (time, y before, y after), and `n_steps` counts the steps tried and each break as several.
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
        self._compiled = compiled_model(model)
        self._model = model
        self._p = np.asarray(p, float)
        self._experiment = experiment
        self._first = np.asarray(first, float)
        self._accuracy = accuracy
        self._units = units
        self._transcript = transcript
        self._varied = varied
        self.steady_states: SteadyStates = {}
        self.jumps: list[tuple[float, Array, Array]] = []
        self.n_steps = 0

    @property
    def switch_times(self) -> Array:
        return self._walker.switch_times.rows[:, 0]

    @np.errstate(all="ignore")
    def run(self, times: Array, past: Past | None = None, resumed: bool = False, closed: bool = True) -> Array:
        """Give y at sorted `times`, after whatever happens at each. It starts from before what happens at the first.

        A `resumed` run has no steady start. One that is not `closed` leaves what happens at its last time undone.
        """
        start = float(times[0])
        first = self._first
        were_true = None
        if not resumed and is_steady_at_start(self._model, self._experiment, start):
            first, were_true = self._steady_start(start)
        lags = self._compiled.system.lags(self._p) if self._model.delays_in_equations else []
        self._route = route = Route(self._compiled, self._experiment, times, self._varied, closed, lags)
        self._load(route, first, were_true)
        if lags:
            self._remember(lags, start, past)
        stepper = self._walker.stepper
        out = stepper.share("out", np.empty((len(times), *first.shape)))
        self._walk()
        self.jumps = [(row[0], *row[1:].reshape(2, *first.shape)) for row in self._walker.jumps.rows]
        if route.comes_to_rest:
            before = stepper.y.copy()
            stepper.w.n_outputs = stepper.w.next_output
            self._come_to_rest()
            self.jumps.append((float(times[-1]), before, stepper.y.copy()))
            out[stepper.w.next_output :] = stepper.y
        return out

    def _load(self, route: Route, first: Array, were_true: Array | None) -> None:
        """Make the work space, and put the run's start in it."""
        keeps_notes = self._transcript is not None
        self._walker = walker = Walker(self._compiled, first.shape[1], [route], (), True, keeps_notes)
        self._recorder = self._transcript and Recorder(self._transcript, walker, route)
        walker.parameters[:] = self._p
        walker.array("units")[:-1] = 1.0 if self._units is None else self._units
        walker.stepper.y[:] = first
        walker.stepper.w.tolerance = self._accuracy.tolerance
        walker.stepper.w.steps_left = self._accuracy.most_steps - self.n_steps
        if were_true is not None:
            walker.array("were_true")[:] = were_true
            walker.w.knows_conditions = True

    def _remember(self, lags: list[float], start: float, past: Past | None) -> None:
        """Give the stepper the delays, and the past that they look back into."""
        model = self._model
        stepper = self._walker.stepper
        states = np.full(len(model.delays), -1, np.int64)
        for d, delay in enumerate(model.delays):
            if delay.symbol.kind == "state" and delay in model.delays_in_equations:
                states[d] = model.state_names.index(delay.symbol.name)
        stepper.share("lags", np.array(lags))
        stepper.w.n_delays = len(stepper.share("delayed", states))
        remembered = remembered_lags(model, lags)
        if remembered:
            # With steps no longer than the delay, a delayed state is always one that is already known.
            stepper.w.longest = remembered[0]
            past = past or stated_past(self._compiled.system, stepper.y[:, 0].copy(), self._p, self._experiment.inputs)
            stepper.keep_history(history_rows(past, start - remembered[-1], start))

    def _walk(self) -> None:
        try:
            self._walker.do(WALK)
        finally:
            self._count_steps()
        if self._recorder:
            self._recorder.read_notes()

    def _count_steps(self) -> None:
        self.n_steps = self._accuracy.most_steps - self._walker.stepper.w.steps_left

    def _go_to(self, time: float) -> None:
        self._walker.w.goal = time
        self._walk()

    def _come_to_rest(self) -> None:
        walker = self._walker
        self._go_to(max([walker.stepper.time, self._route.last_corner, *walker.actions[-1:, ACTION_TIME]]))
        come_to_rest(self._compiled, walker.stepper, self._go_to)
        self._count_steps()

    def _steady_start(self, start: float) -> tuple[Array, Array]:
        earlier = before_the_start(self._model)
        conditions = held_conditions(earlier, self._experiment, start)
        varied = np.arange(len(self._p)) if self._varied is None else self._varied
        key = way_to_rest(earlier, conditions, self._p, self._first, varied)
        if key not in self.steady_states:
            lead = Integration(
                earlier, self._p, conditions, self._first, self._accuracy, self._units, self._transcript, self._varied
            )
            try:
                lead.run(np.zeros(1))
                lead._come_to_rest()
            except NumericalError as error:
                raise NumericalError(f"before the start, {error}") from None
            finally:
                self.n_steps += lead.n_steps
            self.steady_states[key] = lead._walker.stepper.y, lead._walker.array("were_true")
        if self._transcript:
            self._transcript.n_before = len(self._transcript.elements)
        return self.steady_states[key]
