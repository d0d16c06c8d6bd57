"""A run through an experiment as tables for the native walk: its outputs, its inputs' stretches and its doses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment, Signal
from odeml.dynamics.runs.compiled import CompiledModel
from odeml.language.model import Model
from odeml.native.walk.records import FIRST_DOSE, FIRST_SAMPLE, START_ROW, RouteRecord


@dataclass(frozen=True)
class _Driver:
    """An input that changes, and reaches the equations at this `slot` of their arguments, a `lag` later."""

    slot: int
    signal: Signal
    lag: float = 0.0


def remembered_lags(model: Model, lags: Sequence[float]) -> list[float]:
    """Give the distinct lengths, above zero and sorted, of the delays that the equations read states at."""
    delays = [delay for delay in model.delays_in_equations if delay.symbol.kind == "state"]
    return sorted({lag for delay, lag in zip(model.delays, lags) if delay in delays and lag > 0})


def _drivers(compiled: CompiledModel, experiment: Experiment, lags: Sequence[float]) -> list[_Driver]:
    model = compiled.model
    kernels = compiled.kernels
    found = []
    for slot, declared in enumerate(model.inputs, kernels.first_signal):
        signal = experiment.inputs[declared.name]
        if declared.name in model.undelayed_driving_inputs and signal.level is None:
            found.append(_Driver(slot, signal))
    for slot, (delay, lag) in enumerate(zip(model.delays, lags), kernels.time_slot + 1):
        if delay.symbol.kind == "input" and delay in model.delays_in_equations:
            found.append(_Driver(slot, experiment.inputs[delay.symbol.name], lag))
    return found


def _corners(drivers: Sequence[_Driver], remembered: Sequence[float], start: float, end: float) -> Array:
    """Give the times after the start, and up to the end, at which a signal jumps or bends."""
    found = [driver.signal.corners + driver.lag for driver in drivers]
    # The seam between the past and the present comes round again, ever smoother.
    found += [start + lag * np.arange(1, 3) for lag in remembered]
    if not found:
        return np.empty(0)
    times = np.unique(np.concatenate(found))
    return times[(times > start) & (times <= end)]


def _stretches(drivers: Sequence[_Driver], start: float, corners: Array, end: float) -> Array:
    """Make the table of the stretches. Each signal is linear from one row's time to the next."""
    table = np.zeros((3 + len(corners), 1 + 2 * len(drivers)))
    times = table[:, 0]
    times[:2] = np.nextafter(start, -np.inf), start
    times[2:-1] = corners
    times[-1] = end
    for k, driver in enumerate(drivers):
        values = table[:, 1 + 2 * k]
        values[0] = driver.signal.at(start - driver.lag, from_left=True)
        values[1:] = driver.signal.at(times[1:] - driver.lag)
        if not driver.signal.hold:
            lengths = np.diff(times[1:])
            np.divide(np.diff(values[1:]), lengths, out=table[1:-1, 2 + 2 * k], where=lengths > 0)
    return table


def _rows(model: Model, experiment: Experiment, start: float) -> Array:
    """Give the inputs, the time and the doses' columns: at the first sample, at the start, and for each dose."""
    doses = experiment.doses if model.doses else None
    n_inputs = len(model.inputs)
    table = np.zeros((FIRST_DOSE + (len(doses.times) if doses else 0), n_inputs + 1 + len(model.dose_columns)))
    times = table[:, n_inputs]
    times[FIRST_SAMPLE] = experiment.times[0]
    times[START_ROW] = start
    if doses:
        times[FIRST_DOSE:] = doses.times
        for k, name in enumerate(model.dose_columns, n_inputs + 1):
            table[FIRST_DOSE:, k] = doses.columns[name]
    for k, declared in enumerate(model.inputs):
        signal = experiment.inputs[declared.name]
        table[:, k] = signal.at(times) if signal.level is None else signal.level
    return table


class Route:
    """A run to these sorted `times`, with slopes by the `varied` parameters, or by all of them. It is only read.

    One that is not `closed` leaves what happens at its last time undone. `lags` are the lengths of the model's delays,
    if its equations have any.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        experiment: Experiment,
        times: Array,
        varied: Array | None = None,
        closed: bool = True,
        lags: Sequence[float] = (),
    ) -> None:
        model = compiled.model
        kernels = compiled.kernels
        self.times = np.ascontiguousarray(times, float)
        start = float(times[0])
        end = float(times[-1])
        drivers = _drivers(compiled, experiment, lags)
        self.comes_to_rest = closed and end == experiment.rest_time
        # On the way to rest, the inputs are followed for as long as they change.
        corners = _corners(drivers, remembered_lags(model, lags), start, np.inf if self.comes_to_rest else end)
        self.last_corner = float(corners[-1]) if len(corners) else start
        stretches = _stretches(drivers, start, corners, max(end, self.last_corner))
        flowing = [driver.slot for driver in drivers if not driver.signal.hold]
        self.linear = compiled.linear_form(frozenset([kernels.time_slot, *flowing]))
        self.rows = _rows(model, experiment, start)
        self.most_actions = len(compiled.timed) + 2 * len(model.doses) * (len(self.rows) - FIRST_DOSE)
        numbers = np.arange(kernels.n_parameters) if varied is None else varied
        column_of = np.zeros(kernels.n_parameters, np.int64)
        column_of[numbers] = np.arange(len(numbers), 0, -1)
        self.record = RouteRecord(
            n_outputs=len(times),
            is_closed=bool(closed),
            n_stretches=len(stretches),
            n_corners=len(corners),
            n_driven=len(drivers),
            n_dose_rows=len(self.rows) - FIRST_DOSE,
            row_size=self.rows.shape[1],
            n_varied=len(numbers),
            has_typical=varied is None,
            linear=self.linear.record.address if self.linear else 0,
            start=start,
            end=end,
        )
        self.record.share(
            outputs=self.times,
            stretches=stretches,
            driven=np.array([driver.slot for driver in drivers], np.int64),
            rows=self.rows,
            column_of=column_of,
            entry_columns=kernels.columns_for(numbers),
        )
