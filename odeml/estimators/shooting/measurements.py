"""The data term and the priors of multiple shooting, from the states at the samples and their derivatives."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from odeml.basics.vectorized import Array, ArrayFunction
from odeml.dynamics.system import CASADI, system_of
from odeml.estimators.noise import NoiseLevels
from odeml.estimators.shooting.delays import DelayedValues
from odeml.inference.uncertainty import DataRows
from odeml.likelihood.terms import Term, prior_term
from odeml.problem.noise_parts import noise_parts
from odeml.problem.rows import measurement_term
from odeml.problem.task import Task


class _Kernel:
    """A term, with its slopes by `moving`, as a function of arrays."""

    def __init__(self, term: Term, moving: ca.SX, inputs: ca.SX) -> None:
        self.is_square = term.cost is None
        value = ca.SX(term.residual if self.is_square else term.cost)
        slopes = [
            ca.gradient(value, moving),
            *(ca.sqrt(w) * ca.gradient(ca.SX(q), moving) for w, q in term.information),
        ]
        self._function, self._shape = ArrayFunction(inputs, ca.vertcat(value, *slopes)), (len(slopes), moving.numel())

    def __call__(self, inputs: Sequence[Any], n_rows: int) -> tuple[Array, Array]:
        """Give the values, and for the term and each row of its information the slopes, shape (., n_moving, n_rows)."""
        table = np.array([np.broadcast_to(value, n_rows) for value in self._function(inputs)])
        if not np.isfinite(table[1:]).all():
            table[1:] = [np.broadcast_to(value, n_rows) for value in self._function(inputs, zero_wins=True)[1:]]
        return table[0], np.nan_to_num(table[1:], posinf=0, neginf=0).reshape(*self._shape, n_rows)


@dataclass
class Samples:
    """In each row of the data: the `states`, and their `slopes`, shape (., n_columns, n_states), by the `columns` of x.

    `parameters` are the unknowns, which stand in x from `first_parameter` on and change by `units` for a unit of x.
    """

    states: Array
    slopes: Array
    columns: Array
    parameters: Array
    units: Array
    first_parameter: int
    delayed: list[DelayedValues]


class Measurements:
    """After `evaluate`, `data_rows` says where the rows of the Jacobian belong."""

    def __init__(self, task: Task) -> None:
        self.task, self.system = task, system_of(task.model)
        system, (y, variance, for_errors) = self.system, ca.SX.sym("c", 3).elements()
        moving, inputs = ca.vertcat(system.x, system.p, system.d), ca.vertcat(system.arguments, y, variance, for_errors)
        self._kinds, kernels = [], {}
        for part in noise_parts(task):
            observable, sides = part.observable, task.dataset.sides(part.observable.column)
            arguments = system.symbolic([observable.expression, *observable.arguments]).elements()
            for side in np.unique(sides[part.rows]).tolist():
                if (key := (observable.column, side)) not in kernels:
                    term = measurement_term(CASADI, task, observable, y, side, arguments, variance, for_errors)
                    kernels[key] = _Kernel(term, moving, inputs)
                rows = np.flatnonzero(part.rows & (sides == side))
                self._kinds.append((part, rows, task.dataset.column(observable.column)[rows], kernels[key]))
        both = ca.vertcat(y, for_errors)
        self._priors = {
            k: _Kernel(prior_term(CASADI, prior, y, for_errors), y, both) for k, prior in task.priors.items()
        }
        self.inputs = [np.concatenate([e.input_by_row(s.name) for e in task.experiments]) for s in task.model.inputs]

    def fitted(self, samples: Samples) -> Array:
        parameters = samples.parameters[self.task.row_slots]
        delayed = [own.values for own in samples.delayed]
        return self.system.signal_at(samples.states.T, parameters.T, self.inputs, self.task.dataset.times, delayed).T

    def _pieces(self, samples: Samples, levels: NoiseLevels, for_errors: float) -> Iterator[tuple[Any, ...]]:
        """Yield (part's name, weight, is it a square, values, slopes by x, the columns of x that these are by)."""
        n, times = samples.states.shape[1], self.task.dataset.times
        for part, rows, y, kernel in self._kinds:
            slots, weight = self.task.row_slots[rows], levels.weights[part.observable.column]
            given = [
                *(u[rows] for u in self.inputs),
                times[rows],
                *(own.values[rows] for own in samples.delayed),
                y,
                np.divide(levels.unit_variance, weight),
                np.float64(for_errors),
            ]
            values, slopes = kernel([*samples.states[rows].T, *samples.parameters[slots].T, *given], len(rows))
            through_states = np.einsum("ksr,rcs->krc", slopes[:, :n], samples.slopes[rows])
            direct, by_delayed = np.split(slopes[:, n:].transpose(0, 2, 1), [slots.shape[1]], axis=2)
            through_delays = (by_delayed[:, :, [d]] * own.slopes[rows] for d, own in enumerate(samples.delayed))
            entries = np.concatenate([through_states, direct * samples.units[slots], *through_delays], axis=2)
            columns = np.hstack(
                [
                    samples.columns[rows],
                    samples.first_parameter + slots,
                    *(own.columns[rows] for own in samples.delayed),
                ]
            )
            yield part.name, weight, kernel.is_square, values, entries, columns
        for k, kernel in self._priors.items():
            values, slopes = kernel([samples.parameters[[k]], np.float64(for_errors)], 1)
            columns = np.array([[samples.first_parameter + k]])
            yield None, levels.unit_variance, kernel.is_square, values, slopes * samples.units[k], columns

    def evaluate(
        self, samples: Samples, levels: NoiseLevels, factor: float, for_errors: float
    ) -> tuple[Array, Any, Array, Array]:
        """Give the residuals, their Jacobian, the scored terms and their gradient, for the cost times `factor`."""
        n = samples.first_parameter + len(samples.parameters)
        residuals, blocks, scored, gradient = [], [], [np.empty(0)], np.zeros(n)
        places: dict[tuple[str, bool], list[int]] = defaultdict(list)
        self.prior_cost, n_rows = 0.0, 0
        for name, weight, is_square, values, entries, columns in self._pieces(samples, levels, for_errors):
            if name is None:
                self.prior_cost += weight * float(values @ values if is_square else values.sum())
            root = np.sqrt(weight * factor)
            if not is_square:
                scored.append(root**2 * values)
                np.add.at(gradient, columns, root**2 * entries[0])
            for k, block in enumerate(entries if is_square else entries[1:]):
                residuals.append(root * values if is_square else np.zeros(len(values)))
                starts = np.arange(len(values) + 1) * columns.shape[1]
                blocks.append(sparse.csr_array((root * block.ravel(), columns.ravel(), starts), shape=(len(values), n)))
                places[name, k > 0] += range(n_rows, n_rows := n_rows + len(values))
        names = [part.name for part in noise_parts(self.task)]
        self.data_rows = DataRows(
            *({name: np.array(places[name, kind], int) for name in names} for kind in (False, True))
        )
        jacobian = sparse.vstack(blocks, format="csc")
        jacobian.sum_duplicates()
        return np.concatenate(residuals), jacobian, np.concatenate(scored), gradient
