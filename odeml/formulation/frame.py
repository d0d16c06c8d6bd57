"""What every formulation has: variables over a time grid, the samples, and the data term."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, groupby
from typing import Any

import numpy as np
from pyomo.core import Any as AnyValue
from pyomo.core import ConcreteModel, Expression, Objective, Param, RangeSet, Set, Suffix, Var, quicksum

from odeml.basics.vectorized import Array
from odeml.formulation.alike import AlikeEquations, alike_equations
from odeml.formulation.arrays import Table, VariableTable
from odeml.formulation.pieces import Piece
from odeml.formulation.templates import Chosen, Family, Replacements, Rows, alike_families, item, set_cost
from odeml.formulation.translate import pyomo_primitives
from odeml.language.expressions import Delayed, Symbol, evaluator
from odeml.options.fitting import CostSettings
from odeml.problem.task import Task

Evaluate = Callable[[Any], Any]
# The value, at sample k, of a state or of something delayed.
AtSample = Callable[[Any, Symbol | Delayed], Any]


@dataclass(frozen=True)
class Defect:
    """What the equation of the state `name` is violated by, and the share of each row n in its mean square."""

    name: str
    family: Family
    share: Callable[[Any], Any]


def finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


class Frame(ABC):
    """A model on a time grid; `costs.py` completes it. `pyomo` is the one statement of the problem that solvers see.

    Which points a delayed value is interpolated from is settled by the delays at `parameters`. `fitted` holds each
    observable at the samples and `model_errors` each equation's violation: the cost's own expressions, for reporting.
    """

    def __init__(self, task: Task, settings: CostSettings, pieces: list[Piece], parameters: Array) -> None:
        self.task, self.model, self.settings, self.pieces = task, task.model, settings, pieces
        self.parameters, self.lags = parameters, task.lags(parameters)
        self.hard_bounds = settings.bounds != "soft"
        self.times = np.concatenate([part for piece in pieces for part in (piece.past, piece.times)])
        self.fitted: dict[str, list[Family]] = {column: [] for column in self.model.columns}
        self.model_errors: dict[str, list[Family]] = {name: [] for name in self.model.state_names}
        self.symbols = {name: Symbol("state", name) for name in self.model.state_names}
        self.equations = {state.name: state.equation for state in self.model.states if state.drift is None}
        self._remembered: dict[Any, tuple[Any, Any]] = {}
        self._costs: dict[tuple[str, str], list[tuple[Any, Family]]] = {}

        self.pyomo = m = ConcreteModel(name=self.model.name)
        m.points = RangeSet(0, len(self.times) - 1)
        m.samples = RangeSet(0, len(task.dataset.times) - 1)
        m.states = Set(initialize=self.model.state_names)
        m.params = Set(initialize=[unknown.name for unknown in task.unknowns], dimen=1)
        m.columns = Set(initialize=self.model.columns)
        # The variance of a weighted residual; and 1 while the error bars are worked out, else 0.
        m.unit_variance, m.for_errors = Param(initialize=1.0, mutable=True), Param(initialize=0.0, mutable=True)
        # What the data of each piece counts by, and the columns' weights as odeml, not the user, last set them.
        self.data_shares: dict[int, Any] = {}
        self.own_weights: dict[str, float] = {}
        self._add_variables(parameters)
        self._add_tables()

    @abstractmethod
    def add_data_term(self, piece: Piece, weight: Any) -> None:
        """Add the data term of the group that this piece leads."""

    @abstractmethod
    def defects(self, piece: Piece) -> Iterator[Defect]:
        """Yield the defects of the group that this piece leads."""

    @abstractmethod
    def delayed(self, piece: Piece, point: Any, node: Delayed) -> Any: ...

    @abstractmethod
    def value_at_time(self, piece: Piece, time: float, name: str) -> Any: ...

    @abstractmethod
    def step(self, piece: Piece) -> float:
        """Return the longest step, or element, of the grid."""

    @property
    @abstractmethod
    def lag_limits(self) -> tuple[Array, Array]:
        """Return the least and the greatest `lags` for which the interpolation of delayed values holds."""

    @cached_property
    def pieces_by_experiment(self) -> list[list[Piece]]:
        return [list(pieces) for _, pieces in groupby(self.pieces, lambda piece: piece.number)]

    def kind_of(self, piece: Piece) -> Hashable:
        """Give what pieces must have in common to share their templates. Here, none do."""
        return piece.first

    @cached_property
    def _groups(self) -> dict[int, list[Piece]]:
        by_kind: dict[Hashable, list[Piece]] = defaultdict(list)
        for piece in self.pieces:
            by_kind[self.kind_of(piece)].append(piece)
        return {piece.first: group for group in by_kind.values() for piece in group}

    def group_of(self, piece: Piece) -> list[Piece]:
        """Give the pieces that share their templates with this one. The first of them leads the group."""
        return self._groups[piece.first]

    @cached_property
    def leading_pieces(self) -> list[Piece]:
        return [piece for piece in self.pieces if self.group_of(piece)[0] is piece]

    def rows_in_group(self, piece: Piece, part: slice) -> Rows:
        """Give that part of the points of each piece in a group."""
        parts = [member.points[part] for member in self.group_of(piece)]
        return Rows(parts[0] if len(parts) == 1 else list(chain.from_iterable(parts)))

    @cached_property
    def steps(self) -> Array:
        """Return a column with the step of each experiment."""
        return np.array([[max(map(self.step, pieces))] for pieces in self.pieces_by_experiment])

    def is_at_start(self, piece: Piece) -> bool:
        return bool(piece.times[0] <= self.task.span(piece.experiment)[0])

    def has_rested(self, piece: Piece, name: str) -> bool:
        """Say whether a state has no past of its own before a piece, so that its first value stands for that."""
        has_history = self.model.states[self.model.state_names.index(name)].history is not None
        return self.is_at_start(piece) and not has_history and name not in self.task.estimated_pasts

    def roughness(self, piece: Piece) -> Iterator[Defect]:
        """Return the rows of the smoothness term, on a grid that needs one."""
        return iter(())

    def n_times(self, piece: Piece) -> float:
        """Return the N by which the penalty cost divides the data term."""
        return piece.experiment.n_times

    def resample(self, piece: Piece, values: Array, times: Array, smooth: bool) -> Array:
        """Interpolate from rows at the piece's points to rows at its report `times`; by lines, unless `smooth`."""
        return np.column_stack([np.interp(times, piece.times, column) for column in values.T])

    def initial_point(self, piece: Piece) -> int:
        return piece.first

    def timing(self) -> Iterator[Family]:
        """Yield what ties each moving time to its cause, in the units of the first state's defect."""
        return iter(())

    def report_times(self, piece: Piece) -> Array:
        return piece.times

    def table(self, name: str, *index_sets: Any, values: Mapping[Any, Any]) -> None:
        """Add an immutable Param. Pyomo's check of every key would cost more than the rest of the build."""
        self.pyomo.add_component(name, param := Param(*index_sets, within=AnyValue))
        param._data = values

    def column(self, name: str, index_set: Any, values: Array) -> None:
        """Add a Param with one value for each point, or each sample."""
        self.table(name, index_set, values=Table(values))

    def _add_variables(self, parameters: Array) -> None:
        m = self.pyomo
        m.state, m.param = Var(m.points, m.states, dense=False), Var(m.params)
        m.log_scale = Suffix(direction=Suffix.LOCAL)
        bounds = {s.name: (s.lower, s.upper) if self.hard_bounds else (-math.inf, math.inf) for s in self.model.states}
        m.state._data = self.states = VariableTable(m.state, len(self.times), bounds)
        for unknown, value, free, is_noise in zip(
            self.task.unknowns, parameters.tolist(), self.task.is_free, self.task.is_noise
        ):
            var = m.param[unknown.name]
            var.set_value(value)
            if not free:
                var.fix()
            elif self.hard_bounds or is_noise:
                var.bounds = finite(unknown.parameter.lower), finite(unknown.parameter.upper)
            if unknown.parameter.log:
                m.log_scale[var] = 1

    def _add_tables(self) -> None:
        m, dataset = self.pyomo, self.task.dataset
        self.column("time", m.points, self.times)
        self.column("sample_time", m.samples, dataset.times)
        measured = np.column_stack([dataset.column(column) for column in m.columns])
        self.table("measured", m.samples, m.columns, values=Table(measured, m.columns, ~np.isnan(measured)))
        if not self.model.inputs:
            return
        m.inputs = Set(initialize=[signal.name for signal in self.model.inputs])
        on_grid = [np.concatenate([self.input_on_grid(piece, name) for piece in self.pieces]) for name in m.inputs]
        at_samples = [np.concatenate([e.input_by_row(name) for e in self.task.experiments]) for name in m.inputs]
        self.table("input", m.points, m.inputs, values=Table(np.column_stack(on_grid), m.inputs))
        self.table("sample_input", m.samples, m.inputs, values=Table(np.column_stack(at_samples), m.inputs))

    def input_on_grid(self, piece: Piece, name: str) -> Array:
        """Evaluate an input at the piece's past, then its points."""
        return piece.experiment.inputs[name].at(np.concatenate([piece.past, piece.times]))

    def time_on_grid(self, point: Any) -> Any:
        return item(self.pyomo.time, point)

    def parameter(self, piece: Piece, name: str, n: Any = None) -> Any:
        """Give the unknown that stands for a parameter in a piece or, with n, at that point of the piece's group."""
        k = self._parameter_numbers[name]
        group = self.group_of(piece)
        if n is None or len(group) == 1:
            return self._unknowns[self.task.slots[piece.number, k]]
        experiments = [] if type(n) is int else [member.number for member in group]
        return self._unknown(n, self._slots_by_point(k), self.task.slots[experiments, k])

    def _unknown(self, index: Any, slots: Array, possible: Array) -> Any:
        """Give the unknown with the number `slots[index]`. For a template, that is one of the `possible`."""
        if type(index) is int:
            return self._unknowns[slots[index]]
        if (possible == possible[0]).all():
            return self._unknowns[possible[0]]
        return Chosen(index, self.pyomo.param, slots)

    def _slots_by_point(self, k: int) -> Array:
        def make() -> Array:
            numbers = [piece.number for piece in self.pieces]
            sizes = [len(piece.past) + len(piece.times) for piece in self.pieces]
            return np.repeat(self.task.slots[numbers, k], sizes)

        return self.once(k, "slots by point", make)

    @cached_property
    def _parameter_numbers(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.model.parameter_names)}

    @cached_property
    def _unknowns(self) -> list[Any]:
        return list(self.pyomo.param.values())

    def once(self, index: Any, purpose: Any, make: Callable[[], Any]) -> Any:
        """Return `make()`, shared by all who ask with this index and purpose, so that it is lowered only once."""
        key = (index if type(index) is int else -id(index)), purpose
        if key not in self._remembered:
            # Holding on to a template keeps its id from being used again.
            self._remembered[key] = index, make()
        return self._remembered[key][1]

    def evaluator_of(self, piece: Piece, varying: Callable[[Symbol | Delayed], Any], n: Any = None) -> Evaluate:
        def leaf(node: Symbol | Delayed) -> Any:
            is_parameter = isinstance(node, Symbol) and node.kind == "parameter"
            return self.parameter(piece, node.name, n) if is_parameter else varying(node)  # type: ignore[union-attr]

        return evaluator(leaf, pyomo_primitives)

    def at_point(self, piece: Piece, n: Any, shift: int = 0) -> Evaluate:
        """Return an evaluator of the model's expressions at grid point n + shift; n is a number or a template."""

        def leaf(point: Any, node: Symbol | Delayed) -> Any:
            if isinstance(node, Delayed):
                return self.delayed(piece, point, node)
            if node.kind == "time":
                return self.time_on_grid(point)
            return item(self.pyomo.state if node.kind == "state" else self.pyomo.input, point, node.name)

        def make() -> Evaluate:
            return self.evaluator_of(piece, partial(leaf, n + shift), n)

        return self.once(n, shift, make)

    def at_time(self, piece: Piece, time: float) -> Evaluate:
        """Return an evaluator of expressions that hold no state."""

        def leaf(node: Any) -> float:
            return time if node.kind == "time" else float(piece.experiment.inputs[node.name].at(time))

        return self.evaluator_of(piece, leaf)

    def at_sample(self, k: Any, interpolated: AtSample, rows: Rows) -> Evaluate:
        """Return an evaluator at sample k, which is one of the `rows` or their index."""
        m = self.pyomo

        def leaf(node: Symbol | Delayed) -> Any:
            if isinstance(node, Delayed) or node.kind == "state":
                return interpolated(k, node)
            if node.kind == "parameter":
                slots = self.task.row_slots[:, self.model.parameter_names.index(node.name)]
                return self._unknown(k, slots, slots[rows.positions])
            return item(m.sample_time, k) if node.kind == "time" else item(m.sample_input, k, node.name)

        return evaluator(leaf, pyomo_primitives)

    @cached_property
    def _alike_equations(self) -> list[AlikeEquations]:
        return alike_equations(self.model)

    @cached_property
    def _copied_parameters(self) -> list[int]:
        """Give the numbers of the parameters in equations that are alike."""
        pairs = (pair for group in self._alike_equations for pair in group.counterparts.items())
        copied = {name for symbol, names in pairs if symbol.kind == "parameter" for name in names}
        return [k for k, name in enumerate(self.model.parameter_names) if name in copied]

    def _replacements(self, piece: Piece, group: AlikeEquations) -> Replacements:
        replacements: Replacements = {}
        for symbol, names in group.counterparts.items():
            if symbol.kind == "state":
                replacements[id(self.pyomo.state), symbol.name] = names
            else:
                unknowns = [self.parameter(piece, name).index() for name in names]
                replacements[id(self.pyomo.param), unknowns[0]] = unknowns
        return replacements

    def for_each_equation(self, piece: Piece, rows: Rows, rule: Callable[[str, Any], Any]) -> dict[str, Family]:
        """Give the family of `rule(name, n)` for each equation. The rule may read only that state and its equation."""
        families = {name: Family(rows, partial(rule, name)) for name in self.equations}
        slots = self.task.slots[piece.number].tolist()
        if len(set(slots)) < len(slots):
            # One unknown stands for two parameters, so equations that look alike may not be.
            return families
        for group in self._alike_equations:
            rules = [families[name].rule for name in group.state_names]
            families.update(zip(group.state_names, alike_families(rows, rules, self._replacements(piece, group))))
        return families

    def on_grid(self, expression: Any) -> list[Family]:
        """Return an expression of the model at every grid point."""
        return [
            Family(rows, lambda n, piece=piece: self.at_point(piece, n)(expression))  # type: ignore[misc]
            for piece, rows in zip(self.leading_pieces, self._all_points)
        ]

    @cached_property
    def _all_points(self) -> list[Rows]:
        return [self.rows_in_group(piece, slice(None)) for piece in self.leading_pieces]

    def add_cost(self, term: str, name: str, weight: Any, family: Family) -> None:
        self._costs.setdefault((term, name), []).append((weight, family))

    def finish(self) -> None:
        m = self.pyomo
        m.terms = Set(initialize=list(self._costs), dimen=2)
        m.cost = Expression(m.terms)
        for key, parts in self._costs.items():
            set_cost(m.cost[key], parts)
        m.objective = Objective(expr=quicksum(m.cost.values()))

    def set_values(self, parameters: Array, states: Array) -> None:
        """Set the variables from `states` of shape (n_points, n_states). Fixed states keep their values."""
        self.states.write(states)
        for unknown, value in zip(self.task.unknowns, parameters.tolist()):
            self.pyomo.param[unknown.name].set_value(value, skip_validation=True)
