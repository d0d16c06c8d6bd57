"""Adding J'J and second derivatives from the kernels straight into the flat array of a `Layout`."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.blocks import SECOND_TARGET, Block, Stack, operand
from odeml.compiler.symmetric import Layout, Scatter
from odeml.native.tape import Pass, Runner


def _products(scatter: Scatter) -> Array:
    return scatter.sums(np.array(scatter.block.kernel.gradient.results)[scatter.pairs])


class Assembly:
    """The part of J'J that is the same at every x is kept, until `forget` says that a weight has changed."""

    def __init__(self, layout: Layout, squares: Stack) -> None:
        self.layout, self.squares = layout, squares
        self._constant: Array | None = None
        self._kept: tuple[Array, Array, Array] | None = None
        self._curvatures: dict[Stack, tuple[list[Scatter], Runner]] = {}

    def forget(self) -> None:
        self._constant = None
        self._kept = None

    @cached_property
    def _scatters(self) -> dict[bool, dict[Block, Scatter]]:
        """Give the scatters of J'J, by whether they are the same at every x."""
        scatters: dict[bool, dict[Block, Scatter]] = {True: {}, False: {}}
        for block in self.squares.varying:
            for is_constant, pairs in block.kernel.pairs_by_constancy.items():
                if len(pairs):
                    scatters[is_constant][block] = Scatter(self.layout, block, pairs)
        return scatters

    @cached_property
    def _add_constant(self) -> Runner:
        return Runner([b.run(b.kernel.gradient, _products(s), kept=s) for b, s in self._scatters[True].items()])

    def _varying_pass(self, block: Block) -> Pass:
        tape, scatter = block.kernel.gradient, self._scatters[False].get(block)
        sums = np.array(block.weighted_slopes(SECOND_TARGET), np.int64)
        if scatter:
            sums = np.concatenate([sums, _products(scatter)])
        return block.run(tape, sums, block.weights(tape), scatter)

    @cached_property
    def _add_varying(self) -> list[Runner]:
        """Give the passes of the residuals, and those of the rows that hold only information."""
        blocks = self.squares.varying
        return [Runner([self._varying_pass(b) for b in blocks if b.kernel.is_slope == kind]) for kind in (False, True)]

    def _constant_part(self, x: Array) -> Array:
        if self._constant is None:
            constant = np.zeros(self.layout.size)
            self._add_constant(x, x, constant)
            self._constant = constant
        return self._constant

    def normal(self, x: Array, residuals: Array, with_information: bool, keep: bool = False) -> tuple[Array, Array]:
        """Give J'J and J' residuals, from one pass.

        With `keep`, a copy serves the next call at the same x, as the error bars follow the test for a minimum.
        """
        x = operand(x, self.squares.n)
        residuals = operand(residuals, self.squares.n_rows)
        add_squares, add_information = self._add_varying
        if self._kept is not None and np.array_equal(self._kept[0], x):
            _, flat, gradient = self._kept
        else:
            flat = self._constant_part(x).copy()
            gradient = np.zeros(len(x))
            add_squares(x, residuals, flat, gradient)
        self._kept = (x.copy(), flat.copy(), gradient.copy()) if keep else None
        if with_information:
            add_information(x, residuals, flat, gradient)
        return flat, gradient

    def write_normal(self, x: Array, residuals: Array, with_information: bool, flat: Array, addresses: Array) -> None:
        """Write J'J into `flat`, touching only the `addresses`, which must cover all that it can fill."""
        x = operand(x, self.squares.n)
        residuals = operand(residuals, self.squares.n_rows)
        flat[addresses] = self._constant_part(x)[addresses]
        for add in self._add_varying[: 1 + with_information]:
            add(x, residuals, flat, np.zeros(len(x)))

    def _curvature(self, stack: Stack) -> tuple[list[Scatter], Runner]:
        if stack not in self._curvatures:
            curved = [block for block in stack.blocks if len(block.kernel.hessian_pairs)]
            scatters, passes = [Scatter(self.layout, block, block.kernel.hessian_pairs) for block in curved], []
            for block, scatter in zip(curved, scatters):
                tape = block.kernel.hessian
                sums = scatter.sums([(entry, tape.n_slots) for entry in tape.results])
                passes.append(block.run(tape, sums, block.weights(tape), scatter))
            self._curvatures[stack] = scatters, Runner(passes)
        return self._curvatures[stack]

    def add_curvature(self, stack: Stack, x: Array, weights: Array | float, flat: Array) -> None:
        """Add the Hessian of the stack's rows, each times its weight."""
        if stack.n_rows:
            self._curvature(stack)[1](operand(x, stack.n), np.full(stack.n_rows, weights, float), flat)

    def addresses(self, stacks: Iterable[Stack]) -> Array:
        """Give the places of the flat array that J'J or the stacks' Hessians can fill."""
        used = np.zeros(self.layout.size, bool)
        curvatures = (scatter for stack in stacks for scatter in self._curvature(stack)[0])
        for scatter in (*self._scatters[True].values(), *self._scatters[False].values(), *curvatures):
            scatter.mark(used)
        return np.flatnonzero(used)
