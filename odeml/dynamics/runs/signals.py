"""What drives a stepper from outside its present states: the inputs, and the past that delays look back into."""

import heapq

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.past import Past, history_rows, stated_past
from odeml.dynamics.system import System
from odeml.native.stepper.stepper import Stepper


class Signals:
    """They are linear from one corner to the next. An input that neither equations nor events read has no corners."""

    def __init__(
        self, system: System, stepper: Stepper, p: Array, experiment: Experiment, times: Array, past: Past | None
    ) -> None:
        model, inputs, start = system.model, experiment.inputs, float(times[0])
        self._stepper, self._end, self._lags = stepper, float(times[-1]), list[float]()
        corners = [inputs[name].corners for name in model.undelayed_driving_inputs if inputs[name].level is None]
        given = [inputs[signal.name] for signal in model.inputs]
        stepper.base[stepper.w.first_signal : stepper.w.time_slot] = [signal.values[0] for signal in given]
        self._inputs = [(k, own, 0.0) for k, own in enumerate(given, stepper.w.first_signal) if own.level is None]
        if model.delays_in_equations:
            # Each input that is followed costs time at every corner, so those that are read only delayed are left out.
            is_read = [signal.name in model.undelayed_driving_inputs for signal in model.inputs]
            self._inputs = [entry for entry in self._inputs if is_read[entry[0] - stepper.w.first_signal]]
            lags, states = stepper.share("lags", np.array(system.lags(p))), np.full(len(model.delays), -1, np.int64)
            stepper.w.n_delays = len(stepper.share("delayed", states))
            for delay in model.delays_in_equations:
                d = model.delays.index(delay)
                name = delay.symbol.name
                if delay.symbol.kind == "state":
                    states[d] = model.state_names.index(name)
                else:
                    self._inputs.append((stepper.w.time_slot + 1 + d, inputs[name], float(lags[d])))
                    corners.append(inputs[name].corners + lags[d])
            self._lags = np.unique(lags[(states >= 0) & (lags > 0)]).tolist()
        if self._lags:
            # With steps no longer than the delay, a delayed state is always one that is already known.
            stepper.w.longest, past = self._lags[0], past or stated_past(system, stepper.y[:, 0].copy(), p, inputs)
            stepper.keep_history(history_rows(past, start - self._lags[-1], start))
            # The seam between the past and the present comes round again, ever smoother.
            corners.append(start + np.outer(self._lags, [1, 2]).ravel())
        times = np.unique(np.concatenate(corners)) if corners else np.empty(0)
        self._corners = times[(times > start) & (times <= self._end)]
        self._n_passed = 0
        self._echoes: list[float] = []

    @property
    def next_corner(self) -> float:
        corner = float(self._corners[self._n_passed]) if self._n_passed < len(self._corners) else np.inf
        return min(corner, self._echoes[0]) if self._echoes else corner

    def enter(self, time: float, from_left: bool = False) -> None:
        """Begin a stretch, with the signals as they are from now to the next corner, or as they were just before."""
        stepper = self._stepper
        if self.next_corner <= time:
            self._n_passed = int(self._corners.searchsorted(time, side="right"))
        while self._echoes and self._echoes[0] <= time:
            heapq.heappop(self._echoes)
        ahead = min(self.next_corner, self._end)
        for k, signal, lag in self._inputs:
            stepper.base[k] = value = signal.at(time - lag, from_left)
            stepper.rate[k] = 0.0 if signal.hold or ahead <= time else (signal.at(ahead - lag) - value) / (ahead - time)
        stepper.begin(float(np.nextafter(time, -np.inf)) if from_left else time, time)

    def queue_corners(self, limit: float) -> None:
        """Let the stepper pass the corners before `limit` by itself, as it can where they cause no switch or event."""
        n_before = int(self._corners.searchsorted(limit))
        # The echo of a jump may add a corner on the way.
        if self._lags or n_before <= self._n_passed:
            return
        starts = self._corners[self._n_passed : n_before]
        aheads = np.append(self._corners, self._end)[self._n_passed + 1 : n_before + 1]
        columns = [np.minimum(aheads, limit)]
        for _, signal, lag in self._inputs:
            values = signal.at(starts - lag)
            rates = 0 * values if signal.hold else (signal.at(aheads - lag) - values) / (aheads - starts)
            columns += [values, rates]
        slots = np.array([slot for slot, _, _ in self._inputs], np.int64)
        self._stepper.queue(slots, np.ascontiguousarray(np.column_stack(columns)))
        self._n_passed = n_before

    def echo_jump(self) -> None:
        """Stop where the jump that the states have just made comes round in their delayed values."""
        for lag in self._lags:
            heapq.heappush(self._echoes, self._stepper.time + lag)
        self._stepper.w.end = min(self._stepper.w.end, self.next_corner)
