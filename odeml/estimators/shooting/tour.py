"""The records and arrays with which the native walk goes through all the legs of a fit in one call."""

from collections.abc import Sequence

import numpy as np

from odeml.dynamics.runs.compiled import compiled_model
from odeml.dynamics.runs.integration import Accuracy
from odeml.dynamics.runs.rest import is_steady_at_start
from odeml.dynamics.runs.routes import Route
from odeml.dynamics.runs.walker import Walker
from odeml.estimators.shooting.samples import Course, Leg, Samples
from odeml.native.records import address
from odeml.native.walk.records import TourLeg, TourRecord
from odeml.problem.task import Task


def _needs_python(task: Task, leg: Leg, route: Route) -> bool:
    """Say whether a leg has a past to look back into, or a steady state to find."""
    experiment = task.experiments[leg.number]
    starts_steady = not leg.resumed and is_steady_at_start(task.model, experiment, leg.start)
    return bool(task.model.delays_in_equations or starts_steady or route.comes_to_rest)


class Tour:
    """Follows slopes or not. Each walk reads `values`, `unknowns` and `units`, and overwrites the `samples`."""

    def __init__(self, task: Task, legs: Sequence[Leg], routes: Sequence[Route], with_slopes: bool) -> None:
        compiled = compiled_model(task.model)
        n = len(task.model.states)
        n_rows = len(task.row_slots)
        width = max(len(leg.columns) for leg in legs) if with_slopes else 0
        known = [compiled.known_values] if any(len(leg.free_states) < n for leg in legs) else []
        self.walker = Walker(compiled, 1 + width, routes, known)
        n_values = 1 + max(leg.columns.max(initial=-1) for leg in legs)
        self.values = np.zeros(n_values)
        self.units = np.ones(n_values)
        self.unknowns = np.zeros(len(task.unknowns))
        # Narrow legs are filled up with column 0, and slopes of zero.
        columns = np.zeros((n_rows, width), np.int64)
        courses = []
        self._legs = []
        times = task.dataset.times
        for leg, route in zip(legs, routes):
            n_slopes = len(leg.columns) if with_slopes else 0
            columns[leg.rows, :n_slopes] = leg.columns[:n_slopes]
            courses.append(Course(route.times, np.empty((len(route.times), n, 1 + n_slopes)), []))
            record = TourLeg(
                route=route.record.address,
                n_columns=len(leg.columns),
                n_free=len(leg.free_states),
                first_row=leg.rows.start,
                n_rows=len(times[leg.rows]),
                is_handed_back=_needs_python(task, leg, route),
            )
            record.share(
                slots=np.ascontiguousarray(task.slots[leg.number], np.int64),
                columns=np.ascontiguousarray(leg.columns, np.int64),
                free_states=np.ascontiguousarray(leg.free_states, np.int64),
                course=courses[-1].y,
                sampled=np.searchsorted(route.times, times[leg.rows]),
            )
            self._legs.append(record)
        states = np.empty((n_rows, n))
        slopes = np.zeros((n_rows, n, width))
        self.samples = Samples(states, slopes, columns if with_slopes else None, {}, courses)
        self.record = TourRecord(n_legs=len(legs), with_slopes=with_slopes, width=width, slopes=address(slopes))
        self.record.known = known[0].address if known else 0
        self.record.share(legs=np.array([record.address for record in self._legs], np.int64), states=states)
        self.record.share(values=self.values, unknowns=self.unknowns, units=self.units)
        self.walker.w.tour = self.record.address

    def begin(self, accuracy: Accuracy, hands_back_all: bool) -> None:
        record = self.record
        record.next_leg = 0
        record.is_loaded = False
        record.hands_back_all = hands_back_all
        record.most_steps = accuracy.most_steps
        record.n_steps = 0
        record.n_entry_steps = 0
        record.longest = 0
        self.walker.stepper.w.tolerance = accuracy.tolerance

    def end_leg(self, n_steps: int) -> None:
        """Count the present leg, which the walk has not finished by itself, and go on to the next."""
        record = self.record
        record.n_steps += n_steps
        record.n_entry_steps += n_steps * self.walker.stepper.y.size
        record.longest = max(record.longest, n_steps)
        record.is_loaded = False
        record.next_leg += 1
