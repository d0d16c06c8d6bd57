"""The compiled problem: all that the solvers know of a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from odeml.compiler.blocks import Block, Stack
from odeml.compiler.lowering import Lowering
from odeml.compiler.symmetric import BorderedMatrix, Layout, Pairs, Scatter
from odeml.compiler.terms import read_terms
from odeml.compiler.variables import Variables
from odeml.vectorized import Array

# No term of a likelihood is this large near its optimum, whatever the units.
HUGE_TERM = 100.0


def _all_pairs(block: Block) -> Pairs:
    return list(combinations_with_replacement(range(len(block.places)), 2))


@dataclass
class Linearization:
    """The residuals' Jacobian J at one point, with defined variables substituted, and `matrix` = J'J."""

    program: "Program"
    gradients: list[Any]
    defined_slopes: Array  # (n_defined, n_border)
    matrix: BorderedMatrix

    def half_gradient(self, x: Array, residuals: Array) -> Array:
        """Return half the cost's gradient at x, where it has these residuals, with this J for the squares."""
        total = self.program.squares.transposed(self.gradients, residuals)
        return self.substituted(
            total + self.program.scored.gradient_of_sum(x) / 2 if self.program.scored.n_rows else total
        )

    def substituted(self, total: Array) -> Array:
        total[self.matrix.n_band :] += total[self.program.defined] @ self.defined_slopes
        return total


class Program:
    """Minimise |squares(x)|^2 + sum(scored(x)) + sum(others(x)), with limits on x and on constraints(x).

    Fixed variables keep their place in x, so that the leaves of a template stay evenly spaced; they are
    `held`, as are variables that nothing uses.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: Any) -> None:
        self.variables = variables = Variables(model)
        self.n, self.n_band = variables.n, variables.n_band
        self.lower, self.upper = variables.lower, variables.upper
        terms = read_terms(model, Lowering(variables))
        self.squares = Stack(terms.squares, self.n, self.n_band)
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
                self.held[slice(place.start, place.stop, place.step) if isinstance(place, range) else place] = False
        self.held |= variables.fixed
        self._constant_normal: Array | None = None

    @property
    def _stacks(self) -> tuple[Stack, ...]:
        return self.squares, self.scored, self.others, self.constraints

    @property
    def is_least_squares(self) -> bool:
        """Say whether J'J stands for the whole curvature: there are only squares, scored terms, bounds and
        definitions."""
        return not self.others.n_rows and self.constraints.n_rows == len(self.defined)

    @np.errstate(all="ignore")
    def refresh(self) -> None:
        """Read the model's mutable Params again."""
        for stack in (*self._stacks, self._definitions):
            stack.refresh()
        self._constant_normal = None

    def complete(self, x: Array) -> Array:
        """Return x within its bounds, with the defined variables at their values."""
        x = np.where(self.variables.fixed, x, x.clip(self.lower, self.upper))
        x[self.defined] = self._definitions.values(x)
        return x

    def residuals(self, x: Array) -> Array:
        return self.squares.values(x)

    @np.errstate(all="ignore")
    def cost(self, x: Array) -> float:
        residuals = self.squares.values(x)
        return float(residuals @ residuals + self.scored.values(x).sum() + self.others.values(x).sum())

    @np.errstate(all="ignore")
    def cost_size(self, x: Array) -> float:
        """Give the size that a change in the cost is judged by.

        A likelihood has no natural zero, so its terms count as chi-squared would, about 1 each, unless they are huge.
        """
        residuals, typical = (
            self.squares.values(x),
            sum(np.broadcast_to(w.now(), n).sum() for n, w in self._scored_weights),
        )
        scored = max(typical, np.abs(self.scored.values(x)).sum() / HUGE_TERM)
        return float(residuals @ residuals + scored + abs(self.others.values(x).sum()))

    @np.errstate(all="ignore")
    def cost_parts(self, x: Array) -> Iterator[tuple[Any, float]]:
        """Return the cost, in parts, each with the named Pyomo expression that holds it."""
        for stack in self.squares, self.scored, self.others:
            values = stack.values(x) ** (2 if stack is self.squares else 1)
            for batch, rows in stack.rows_by_batch():
                yield batch.label, float(values[rows].sum())

    def cost_gradient(self, x: Array) -> Array:
        gradient = self.squares.transposed(self.squares.gradients(x), 2 * self.squares.values(x))
        return gradient + self.scored.gradient_of_sum(x) + self.others.gradient_of_sum(x)

    def violation(self, x: Array) -> float:
        values = self.constraints.values(x)
        return float(np.maximum(self.constraint_lower - values, values - self.constraint_upper).max(initial=0))

    def active_normals(self, x: Array, scale: Array, with_definitions: bool = False) -> Any:
        """Return the sparse gradients of the constraints that hold with equality at x."""
        stack = self.constraints
        jacobian = stack.jacobian(x)
        values, slack = stack.values(x), 1e-7 * (abs(jacobian) @ scale)
        active = (values <= self.constraint_lower + slack) | (values >= self.constraint_upper - slack)
        active |= self.constraint_lower == self.constraint_upper
        defining = {id(batch.label) for batch in self._definitions.batches if not with_definitions}
        for batch, rows in stack.rows_by_batch():
            active[rows] &= id(batch.label) not in defining
        return jacobian[np.flatnonzero(active)]

    @cached_property
    def layout(self) -> Layout:
        uses = [(block, _all_pairs(block)) for block in self.squares.blocks + self.scored.blocks]
        uses += [(block, block.kernel.hessian_pairs) for block in self.others.blocks + self.constraints.blocks]
        return Layout(self.n, self.n_band, uses)

    @cached_property
    def _products(self) -> dict[bool, list[tuple[int, Scatter]]]:
        """Return the scatters of J'J with their block's number, by whether they are the same at every x."""
        scatters: dict[bool, list[tuple[int, Scatter]]] = {True: [], False: []}
        for k, block in enumerate(self.squares.blocks):
            constant = [same and not block.kernel.is_slope for same in block.kernel.constant_slopes]
            for wanted, found in scatters.items():
                if pairs := [(a, b) for a, b in _all_pairs(block) if (constant[a] and constant[b]) == wanted]:
                    found.append((k, Scatter(self.layout, block, pairs)))
        return scatters

    @np.errstate(all="ignore")
    def _normal(self, gradients: list[Any], with_information: bool = True) -> Array:
        if self._constant_normal is None:
            self._constant_normal = np.zeros(self.layout.size)
            for k, scatter in self._products[True]:
                scatter.add_products(gradients[k], self._constant_normal)
        flat = self._constant_normal.copy()
        for k, scatter in self._products[False]:
            if with_information or not scatter.block.kernel.is_slope:
                scatter.add_products(gradients[k], flat)
        return flat

    @np.errstate(all="ignore")
    def _add_others_curvature(self, x: Array, flat: Array) -> None:
        for block in self.others.blocks:
            if pairs := block.kernel.hessian_pairs:
                Scatter(self.layout, block, pairs).add_weighted(block.hessians(x), np.full(block.n_rows, 0.5), flat)

    def others_curvature(self, x: Array, directions: Array) -> Array | None:
        """Return half the Hessian of the other terms along the columns of `directions`, if there are such terms."""
        if not self.others.n_rows or not directions.size:
            return None
        self._add_others_curvature(x, flat := np.zeros(self.layout.size))
        matrix = BorderedMatrix.from_flat(self.layout, flat)
        return np.array([matrix.dot(direction) for direction in directions.T]) @ directions

    def linearize(self, x: Array) -> Linearization:
        """Linearise at x. The matrix also holds half the Hessian of any other terms."""
        gradients = self.squares.gradients(x)
        flat = self._normal(gradients)
        self._add_others_curvature(x, flat)
        matrix = BorderedMatrix.from_flat(self.layout, flat)
        slopes = np.zeros((len(self.defined), self.n - self.n_band))
        if len(self.defined):
            rows, columns = self._definitions.pattern()
            np.add.at(slopes, (rows, columns - self.n_band), self._definitions.entries(self._definitions.gradients(x)))
            self._substitute(matrix, slopes)
        return Linearization(self, gradients, slopes, matrix)

    def _substitute(self, matrix: BorderedMatrix, slopes: Array) -> None:
        """Replace H by T'HT, where T moves the defined variables along with the border."""
        moving = np.flatnonzero(slopes.any(axis=0))
        shifts = np.zeros((len(moving), self.n))
        shifts[:, self.defined] = slopes[:, moving].T
        pushed = np.array([matrix.dot(shift) for shift in shifts]).reshape(shifts.shape)
        matrix.border[moving] += pushed[:, : self.n_band]
        matrix.corner[moving] += pushed[:, self.n_band :]
        matrix.corner[:, moving] += pushed[:, self.n_band :].T
        matrix.corner[np.ix_(moving, moving)] += shifts @ pushed.T

    @cached_property
    def _curvatures(self) -> list[list[Scatter]]:
        return [
            [Scatter(self.layout, b, b.kernel.hessian_pairs) for b in stack.blocks if b.kernel.hessian_pairs]
            for stack in self._stacks
        ]

    @cached_property
    def _hessian_addresses(self) -> Array:
        flat = np.zeros(self.layout.size)
        for _, scatter in self._products[True] + self._products[False]:
            scatter.mark(flat)
        for scatter in (scatter for scatters in self._curvatures for scatter in scatters):
            scatter.mark(flat)
        return np.flatnonzero(flat)

    def hessian_pattern(self) -> tuple[Array, Array]:
        return self.layout.position(self._hessian_addresses)

    @np.errstate(all="ignore")
    def hessian(self, x: Array, cost_factor: float, multipliers: Array, exact: bool = True) -> Array:
        """Return the lower triangle of the Lagrangian's Hessian, in the order of `hessian_pattern`.

        If not `exact`, 2 J'J.
        """
        flat = self._normal(self.squares.gradients(x), with_information=not exact)
        flat *= 2 * cost_factor
        if not exact:
            return flat[self._hessian_addresses]
        weights = (
            2 * cost_factor * self.squares.values(x),
            *(np.full(s.n_rows, cost_factor) for s in (self.scored, self.others)),
            multipliers,
        )
        for scatters, weight in zip(self._curvatures, weights):
            for scatter in scatters:
                scatter.add_weighted(scatter.block.hessians(x), weight[scatter.block.rows], flat)
        return flat[self._hessian_addresses]
