"""What every formulation has: variables over a time grid, the samples, and the data term."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Any as AnyValue
from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Param, RangeSet, Set, Suffix, Var, quicksum

from odeml.data.dataset import Experiment
from odeml.formulation.task import Task
from odeml.formulation.templates import Family, Rows, item, set_sum_of_squares
from odeml.formulation.translate import pyomo_primitives
from odeml.language.expressions import Delayed, Symbol, evaluator
from odeml.language.model import Observable, State
from odeml.vectorized import Array

Evaluate = Callable[[Any], Any]


@dataclass(frozen=True)
class Piece:
    """A stretch of one experiment that has a trajectory of its own.

    Its grid points are numbered from `first`; it accounts for the experiment's `rows`, which are
    numbered from `first_sample` in the Pyomo model.
    """

    number: int
    experiment: Experiment
    times: Array
    first: int
    rows: range
    first_sample: int

    @property
    def points(self) -> range:
        return range(self.first, self.first + len(self.times))

    @property
    def sample_times(self) -> Array:
        return self.experiment.times[self.rows]

    def point_at(self, time: float) -> int | None:
        nearest = int(np.abs(self.times - time).argmin())
        slack = 1e-9 * (self.times[-1] - self.times[0]) / len(self.times) + 1e-14 * abs(time)
        return self.first + nearest if abs(self.times[nearest] - time) <= slack else None


def make_pieces(task: Task, grids: Sequence[Sequence[Array]]) -> list[Piece]:
    """From the grids of each experiment's pieces. A sample where two pieces meet belongs to the later."""
    pieces: list[Piece] = []
    first = first_sample = 0
    for number, (experiment, parts) in enumerate(zip(task.experiments, grids)):
        cuts = [0, *np.searchsorted(experiment.times, [times[0] for times in parts[1:]]), len(experiment.times)]
        for times, start, stop in zip(parts, cuts, cuts[1:]):
            pieces.append(Piece(number, experiment, times, first, range(start, stop), first_sample + int(start)))
            first += len(times)
        first_sample += len(experiment.times)
    return pieces


def finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


class Frame:
    """The base of the formulations. `pyomo` is the one statement of the problem that solvers see.

    `fitted` holds each observable at the samples, and `model_errors` what each equation is violated
    by on the grid. They are the cost's own expressions, kept for reporting.
    """

    def __init__(self, task: Task, pieces: list[Piece], hard_bounds: bool) -> None:
        self.task, self.model, self.pieces = task, task.model, pieces
        self.hard_bounds = hard_bounds
        self.times = np.concatenate([piece.times for piece in pieces])
        self.fitted: dict[str, list[Family]] = {column: [] for column in self.model.columns}
        self.model_errors: dict[str, list[Family]] = {name: [] for name in self.model.state_names}
        self._evaluators: dict[Any, tuple[Any, Evaluate]] = {}
        self._squares: dict[tuple[str, str], list[tuple[Any, Family]]] = {}

        self.pyomo = m = ConcreteModel(name=self.model.name)
        m.points = RangeSet(0, len(self.times) - 1)
        m.samples = RangeSet(0, len(task.dataset.times) - 1)
        m.states = Set(initialize=self.model.state_names)
        m.params = Set(initialize=[unknown.name for unknown in task.unknowns], dimen=1)
        m.columns = Set(initialize=self.model.columns)
        m.inputs = Set(initialize=[signal.name for signal in self.model.inputs], dimen=1)
        self._add_variables()
        self._add_tables()

    def table(self, name: str, *index_sets: Any, values: dict[Any, Any]) -> None:
        """Add an immutable Param. Pyomo's check of every key would cost more than the rest of the build."""
        self.pyomo.add_component(name, param := Param(*index_sets, within=AnyValue))
        param._data.update(values)

    def weights(self, name: str, index_set: Any, values: dict[str, float]) -> None:
        self.pyomo.add_component(name, Param(index_set, initialize=values, mutable=True))

    def _add_variables(self) -> None:
        m = self.pyomo
        m.state, m.param = Var(m.points, m.states), Var(m.params)
        m.log_scale = Suffix(direction=Suffix.LOCAL)
        self.state_variables = list(m.state._data.values())
        for k, state in enumerate(self.model.states if self.hard_bounds else ()):
            lower, upper = finite(state.lower), finite(state.upper)
            for var in self.state_variables[k :: len(m.states)]:
                var._lb, var._ub = lower, upper
        for unknown, searched in zip(self.task.unknowns, self.task.is_searched):
            var = m.param[unknown.name]
            var.set_value(unknown.start)
            if not searched:
                var.fix()
            elif self.hard_bounds:
                var.bounds = finite(unknown.parameter.lower), finite(unknown.parameter.upper)
            if unknown.parameter.log:
                m.log_scale[var] = 1

    def _add_tables(self) -> None:
        m, dataset = self.pyomo, self.task.dataset
        self.table("time", m.points, values=dict(enumerate(self.times.tolist())))
        self.table("sample_time", m.samples, values=dict(enumerate(dataset.times.tolist())))
        measured = {}
        for column in m.columns:
            values = dataset.column(column)
            present = np.flatnonzero(~np.isnan(values))
            measured.update({(k, column): v for k, v in zip(present.tolist(), values[present].tolist())})
        self.table("measured", m.samples, m.columns, values=measured)
        on_grid, at_samples = {}, {}
        for name in m.inputs:
            for piece in self.pieces:
                values = self.input_on_grid(piece, name).tolist()
                on_grid.update({(n, name): v for n, v in zip(piece.points, values)})
                values = piece.experiment.inputs[name].at(piece.sample_times).tolist()
                at_samples.update({(k, name): v for k, v in enumerate(values, piece.first_sample)})
        self.table("input", m.points, m.inputs, values=on_grid)
        self.table("sample_input", m.samples, m.inputs, values=at_samples)

    def input_on_grid(self, piece: Piece, name: str) -> Array:
        return piece.experiment.inputs[name].at(piece.times)

    def parameter(self, piece: Piece, name: str) -> Any:
        return self._parameters[piece.number][name]

    @cached_property
    def _parameters(self) -> list[dict[str, Any]]:
        variables = [self.pyomo.param[unknown.name] for unknown in self.task.unknowns]
        return [dict(zip(self.model.parameter_names, (variables[k] for k in slots))) for slots in self.task.slots]

    def at_point(self, piece: Piece, n: Any, shift: int = 0) -> Evaluate:
        """Evaluates the model's expressions at grid point n + shift; n is a number or a template."""
        key = n + shift if type(n) is int else (id(n), shift)
        if key not in self._evaluators:
            m, point = self.pyomo, n + shift

            def leaf(symbol: Symbol | Delayed) -> Any:
                assert isinstance(symbol, Symbol)
                if symbol.kind == "parameter":
                    return self.parameter(piece, symbol.name)
                if symbol.kind == "time":
                    return item(m.time, point)
                return item(m.state if symbol.kind == "state" else m.input, point, symbol.name)

            # Holding on to n keeps its id from being used again.
            self._evaluators[key] = n, evaluator(leaf, pyomo_primitives)
        return self._evaluators[key][1]

    def at_sample(self, piece: Piece, k: Any, state: Callable[[str], Any]) -> Evaluate:
        """Evaluates the model's expressions at sample k, where the states are `state(name)`."""
        m = self.pyomo

        def leaf(symbol: Symbol | Delayed) -> Any:
            assert isinstance(symbol, Symbol)
            if symbol.kind == "parameter":
                return self.parameter(piece, symbol.name)
            if symbol.kind == "time":
                return item(m.sample_time, k)
            return state(symbol.name) if symbol.kind == "state" else item(m.sample_input, k, symbol.name)

        return evaluator(leaf, pyomo_primitives)

    def on_grid(self, expression: Any) -> list[Family]:
        """An expression of the model at every grid point."""
        return [
            Family(rows, lambda n, piece=piece: self.at_point(piece, n)(expression))  # type: ignore[misc]
            for piece, rows in zip(self.pieces, self._all_points)
        ]

    @cached_property
    def _all_points(self) -> list[Rows]:
        return [Rows(piece.points) for piece in self.pieces]

    def add_squares(self, term: str, name: str, weight: Any, family: Family) -> None:
        self._squares.setdefault((term, name), []).append((weight, family))

    def add_data(self, piece: Piece, weight: Any, chosen: Array, state: Callable[[Any, str], Any]) -> None:
        """Compare the `chosen` of the piece's samples with the model, whose states there are `state(k, name)`."""
        m = self.pyomo
        shared: dict[bytes, Rows] = {}
        for observable in self.model.observables:
            present = chosen & ~np.isnan(piece.experiment.measured[observable.column][piece.rows])
            if not present.any():
                continue
            if present.tobytes() not in shared:
                shared[present.tobytes()] = Rows((piece.first_sample + np.flatnonzero(present)).tolist())
            rows = shared[present.tobytes()]

            def fitted(k: Any, observable: Observable = observable) -> Any:
                return self.at_sample(piece, k, lambda name: state(k, name))(observable.expression)

            def residual(k: Any, observable: Observable = observable, fitted: Evaluate = fitted) -> Any:
                measured, log = item(m.measured, k, observable.column), pyomo_primitives("log")
                error = log(measured) - log(fitted(k)) if observable.lognormal else measured - fitted(k)
                if observable.sd is None:
                    return error
                return pyomo_primitives("divide")(error, self.at_sample(piece, k, str)(observable.sd))

            self.fitted[observable.column].append(Family(rows, fitted))
            self.add_squares(
                "data", observable.column, weight * m.data_weight[observable.column], Family(rows, residual)
            )

    def known_values(self) -> Iterator[tuple[Piece, State]]:
        """Each line `x(t) = ...` with the piece of each experiment that it binds."""
        for state in self.model.states:
            bound: set[int] = set()
            for piece in self.pieces:
                if state.known and piece.number not in bound and piece.times[-1] >= state.known.time:
                    bound.add(piece.number)
                    yield piece, state

    def add_known_values(self, between_points: Callable[[Piece, float, str], Any]) -> None:
        """A number fixes its variable; a formula in the parameters is a constraint."""
        m = self.pyomo
        m.known = Constraint(AnyValue)
        for piece, state in self.known_values():
            assert state.known
            time, name = state.known.time, state.name

            def leaf(symbol: Symbol | Delayed, piece: Piece = piece, time: float = time) -> Any:
                assert isinstance(symbol, Symbol)
                if symbol.kind == "parameter":
                    return self.parameter(piece, symbol.name)
                return time if symbol.kind == "time" else float(piece.experiment.inputs[symbol.name].at(time))

            value, point = evaluator(leaf, pyomo_primitives)(state.known.value), piece.point_at(time)
            if point is None:
                m.known[piece.experiment.name, name] = between_points(piece, time, name) == value
                continue
            m.state[point, name].bounds = None, None
            if isinstance(value, float):
                m.state[point, name].fix(value)
            else:
                m.known[piece.experiment.name, name] = m.state[point, name] == value

    def finish(self) -> None:
        m = self.pyomo
        m.terms = Set(initialize=list(self._squares), dimen=2)
        m.cost = Expression(m.terms)
        for key, parts in self._squares.items():
            set_sum_of_squares(m.cost[key], parts)
        m.objective = Objective(expr=quicksum(m.cost.values()))

    def set_values(self, parameters: Array, states: Array) -> None:
        """`states` has shape (n_points, n_states). Fixed variables keep their values, but for noise sizes."""
        for var, value in zip(self.state_variables, states.ravel().tolist()):
            if not var._fixed:
                var._value = value
        for unknown, value in zip(self.task.unknowns, parameters.tolist()):
            self.pyomo.param[unknown.name].set_value(value, skip_validation=True)
