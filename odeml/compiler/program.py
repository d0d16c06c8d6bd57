"""The compiled problem: all that the solvers know of a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.assembly import Assembly
from odeml.compiler.batches import as_index
from odeml.compiler.blocks import Stack
from odeml.compiler.data import MutableData
from odeml.compiler.lowering import Lowering
from odeml.compiler.partition import Partition
from odeml.compiler.symmetric import BorderedMatrix, Layout
from odeml.compiler.terms import read_terms
from odeml.compiler.variables import Variables
from odeml.runtime.garbage import uncollected

# No term of a likelihood is this large near its optimum, whatever the units.
HUGE_TERM = 100.0


@dataclass
class Linearization:
    """The residuals' Jacobian J at `x`, with defined variables substituted, and `matrix` = J'J.

    `gradient` is half that of the squares and the scored terms.
    """

    program: "Program"
    x: Array
    defined_slopes: Array  # a row for each defined variable, and a column for each line of the border
    matrix: BorderedMatrix
    gradient: Array

    def half_gradient(self, x: Array, residuals: Array) -> Array:
        """Return half the cost's gradient at x, where it has these residuals, with this J for the squares."""
        return self.completed(x, self.program.squares.transposed(self.x, residuals))

    def completed(self, x: Array, total: Array) -> Array:
        """Add to J' residuals the scored terms' part, and what the defined variables pass on to the border."""
        program, partition = self.program, self.matrix.partition
        if program.scored.n_rows:
            total += program.scored.gradient_of_sum(x) / 2
        if len(program.defined):
            members = partition.members[partition.section_of(program.defined)]
            passed = total[program.defined, None] * self.defined_slopes
            total[program.n_band :] += np.bincount(members.ravel(), passed.ravel(), partition.n_border + 1)[:-1]
        return total


class Program:
    """Minimise |squares(x)|^2 + sum(scored(x)) + sum(others(x)), with limits on x and on constraints(x).

    Fixed variables keep their place in x, so that the leaves of a template stay evenly spaced; they are
    `held`, as are variables that nothing uses.
    """

    @uncollected()
    @np.errstate(all="ignore")
    def __init__(self, model: Any) -> None:
        self.variables = variables = Variables(model)
        self.n, self.n_band = variables.n, variables.n_band
        self.lower, self.upper = variables.lower, variables.upper
        terms = read_terms(model, Lowering(variables))
        self.squares = Stack(terms.squares, self.n, self.n_band)
        self._last_residuals: tuple[Array, Array] | None = None
        self.scored = Stack(terms.scored, self.n, self.n_band)
        self._scored_weights = terms.scored_weights
        self.others = Stack(terms.others, self.n, self.n_band)
        self.constraints = Stack([condition.batch for condition in terms.conditions], self.n, self.n_band)
        self._definitions = Stack(list(terms.definitions.values()), self.n, self.n_band)
        position_of = {id(batch): position for position, batch in terms.definitions.items()}
        self.defined = np.array([position_of[id(batch)] for batch in self._definitions.batches], int)

        self.constraint_lower, self.constraint_upper = np.empty((2, self.constraints.n_rows))
        condition_of = {id(condition.batch): condition for condition in terms.conditions}
        for batch, rows in self.constraints.rows_by_batch():
            condition = condition_of[id(batch)]
            self.constraint_lower[rows], self.constraint_upper[rows] = condition.lower, condition.upper

        self.held = np.ones(self.n, bool)
        for stack in self._stacks:
            for place in (place for block in stack.blocks for place in block.places):
                self.held[as_index(place)] = False
        self.held |= variables.fixed

    @property
    def _stacks(self) -> tuple[Stack, ...]:
        return self.squares, self.scored, self.others, self.constraints

    @cached_property
    def _summed_stacks(self) -> list[Stack]:
        """Give the parts of the cost that are not squared. Most problems have none."""
        return [stack for stack in (self.scored, self.others) if stack.n_rows]

    @property
    def is_least_squares(self) -> bool:
        """Say whether J'J stands for the whole curvature: there are only squares, scored terms, bounds and
        definitions."""
        return not self.others.n_rows and self.constraints.n_rows == len(self.defined)

    @cached_property
    def _mutable_data(self) -> MutableData:
        stacks = *self._stacks, self._definitions
        leaves = [data for stack in stacks for batch in stack.batches for data in batch.data]
        return MutableData(leaves + [weight for _, weight in self._scored_weights])

    @np.errstate(all="ignore")
    def refresh(self) -> None:
        """Read the model's mutable Params again."""
        self._mutable_data.refresh()
        for stack in (*self._stacks, self._definitions):
            stack.refresh()
        self._assembly.forget()
        self._last_residuals = None

    def complete(self, x: Array) -> Array:
        """Return x within its bounds, with the defined variables at their values."""
        x = np.where(self.variables.fixed, x, x.clip(self.lower, self.upper))
        x[self.defined] = self._definitions.values(x)
        return x

    def residuals(self, x: Array) -> Array:
        """Give the residuals, to be read only. Solvers and reports ask for the same point's several times in a row."""
        if self._last_residuals is None or not np.array_equal(self._last_residuals[0], x):
            residuals = self.squares.values(x)
            residuals.flags.writeable = False
            self._last_residuals = x.copy(), residuals
        return self._last_residuals[1]

    @np.errstate(all="ignore")
    def cost(self, x: Array) -> float:
        residuals = self.residuals(x)
        return float(sum((stack.values(x).sum() for stack in self._summed_stacks), residuals @ residuals))

    @np.errstate(all="ignore")
    def cost_size(self, x: Array) -> float:
        """Give the size that a change in the cost is judged by.

        A likelihood has no natural zero, so its terms count as chi-squared would, about 1 each, unless they are huge.
        """
        residuals, typical = (
            self.residuals(x),
            sum(np.broadcast_to(w.value, n).sum() for n, w in self._scored_weights),
        )
        scored = max(typical, np.abs(self.scored.values(x)).sum() / HUGE_TERM)
        return float(residuals @ residuals + scored + abs(self.others.values(x).sum()))

    @np.errstate(all="ignore")
    def cost_parts(self, x: Array) -> Iterator[tuple[Any, float]]:
        """Return the cost, in parts, each with the named Pyomo expression that holds it."""
        for stack in self.squares, self.scored, self.others:
            values = self.residuals(x) ** 2 if stack is self.squares else stack.values(x)
            for batch, rows in stack.rows_by_batch():
                yield batch.label, float(values[rows].sum())

    def cost_gradient(self, x: Array) -> Array:
        gradient = self.squares.transposed(x, 2 * self.residuals(x))
        for stack in self._summed_stacks:
            gradient += stack.gradient_of_sum(x)
        return gradient

    def violation(self, x: Array) -> float:
        values = self.constraints.values(x)
        return float(np.maximum(self.constraint_lower - values, values - self.constraint_upper).max(initial=0))

    def active_normals(self, x: Array, scale: Array, with_definitions: bool = False) -> Any:
        """Return the sparse gradients of the constraints that hold with equality at x."""
        stack = self.constraints
        jacobian = stack.jacobian(x)
        active = self.constraint_lower == self.constraint_upper
        if not active.all():
            values = stack.values(x)
            slack = 1e-7 * (abs(jacobian) @ scale)
            active |= (values <= self.constraint_lower + slack) | (values >= self.constraint_upper - slack)
        defining = {id(batch.label) for batch in self._definitions.batches if not with_definitions}
        for batch, rows in stack.rows_by_batch():
            active[rows] &= id(batch.label) not in defining
        return jacobian if active.all() else jacobian[np.flatnonzero(active)]

    @cached_property
    def layout(self) -> Layout:
        uses = [(block, block.kernel.pairs) for block in self.squares.blocks + self.scored.blocks]
        uses += [(block, block.kernel.hessian_pairs) for block in self.others.blocks + self.constraints.blocks]
        batches = [batch for stack in self._stacks for batch in stack.batches]
        return Layout(Partition(batches, self.n_band, self.n - self.n_band), uses)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.layout, self.squares)

    def others_curvature(self, x: Array, directions: Any) -> Array | None:
        """Return half the Hessian of the other terms along the columns of `directions`, if there are such terms."""
        if not self.others.n_rows or not directions.shape[1]:
            return None
        self._assembly.add_curvature(self.others, x, 0.5, flat := np.zeros(self.layout.size))
        matrix = BorderedMatrix.from_flat(self.layout, flat)
        return np.array([matrix.dot(directions @ unit) @ directions for unit in np.eye(directions.shape[1])])

    @np.errstate(all="ignore")
    def linearize(self, x: Array, residuals: Array | None = None, exact: bool = False) -> Linearization:
        """Linearise at x, which has these `residuals`. The matrix also holds half the Hessian of any other terms.

        If `exact`, it is half the whole cost's Hessian, but for the curvature of the definitions.
        """
        residuals = self.residuals(x) if residuals is None else residuals
        flat, gradient = self._assembly.normal(x, residuals, with_information=not exact, keep=exact)
        curved: list[tuple[Stack, Any]] = [
            (self.others, 0.5),
            *([(self.squares, residuals), (self.scored, 0.5)] if exact else []),
        ]
        for stack, weights in curved:
            self._assembly.add_curvature(stack, x, weights, flat)
        matrix = BorderedMatrix.from_flat(self.layout, flat)
        slopes = np.zeros((len(self.defined), self.layout.n_lines))
        if len(self.defined):
            rows, columns = self._definitions.pattern()
            np.add.at(slopes, (rows, matrix.partition.lines[columns - self.n_band]), self._definitions.entries(x))
            matrix.substitute(self.defined, slopes)
        linear = Linearization(self, x, slopes, matrix, gradient)
        linear.completed(x, gradient)
        return linear

    @cached_property
    def _hessian_addresses(self) -> Array:
        return self._assembly.addresses(self._stacks)

    @cached_property
    def _hessian_room(self) -> Array:
        """Give a flat array for all Hessians. They fill few of its places, and the others are never touched."""
        return np.zeros(self.layout.size)

    def hessian_pattern(self) -> tuple[Array, Array]:
        return self.layout.position(self._hessian_addresses)

    @np.errstate(all="ignore")
    def hessian(self, x: Array, cost_factor: float, multipliers: Array, exact: bool = True) -> Array:
        """Return the lower triangle of the Lagrangian's Hessian, in the order of `hessian_pattern`.

        If not `exact`, 2 J'J.
        """
        residuals = self.residuals(x)
        flat = self._hessian_room
        addresses = self._hessian_addresses
        self._assembly.write_normal(x, residuals, not exact, flat, addresses)
        flat[addresses] *= 2 * cost_factor
        weights: tuple[Any, ...] = 2 * cost_factor * residuals, cost_factor, cost_factor, multipliers
        for stack, weight in zip(self._stacks, weights) if exact else ():
            self._assembly.add_curvature(stack, x, weight, flat)
        return flat[addresses]
