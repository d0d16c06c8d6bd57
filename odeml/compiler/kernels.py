"""A kernel: one shape, differentiated once."""

from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.functions import OPERATIONS
from odeml.basics.vectorized import Array, as_symbolic, casadi_primitives
from odeml.compiler.batches import Shape
from odeml.native.tape import Tape


class Kernel:
    """Its tapes take the variable leaves, then the data leaves."""

    def __init__(self, shape: Shape) -> None:
        self._variables = ca.SX.sym("v", sum(step[0] == "var" for step in shape))
        data = ca.SX.sym("d", sum(step[0] == "data" for step in shape))
        leaves = {"var": self._variables.elements(), "data": data.elements()}
        results: list[Any] = []
        self.is_slope = shape[-1][0] == "slope"
        for name, *arguments in shape[: -1 if self.is_slope else None]:
            if name in leaves:
                results.append(leaves[name][arguments[0]])
            elif name == "number":
                results.append(arguments[0])
            else:
                results.append(OPERATIONS[name].apply(casadi_primitives, *(results[k] for k in arguments)))
        self._inputs, self._result = ca.vertcat(self._variables, data), as_symbolic(results[-1])
        self._factor: ca.SX | None = None
        if self.is_slope:
            self._result, self._factor = ca.SX(results[shape[-1][1]]), ca.sqrt(results[shape[-1][2]])
        self.value = Tape(self._inputs, ca.SX(0) if self.is_slope else self._result)

    @cached_property
    def _slopes(self) -> ca.SX:
        slopes = ca.gradient(self._result, self._variables)
        return slopes if self._factor is None else self._factor * slopes

    @cached_property
    def gradient(self) -> Tape:
        return Tape(self._inputs, self._slopes, slopes=True)

    @cached_property
    def constant_slopes(self) -> list[bool]:
        """Say for each variable leaf whether the derivative by it is the same for all values of the variables."""
        moving = dict.fromkeys(range(self._variables.numel()), True)
        for _, target, first, second in self.gradient.steps.tolist():
            moving[target] = moving.get(first, False) or moving.get(second, False)
        return [not moving[slot] for slot in self.gradient.results]

    @cached_property
    def pairs(self) -> Array:
        """Give all pairs of variable leaves in one triangle, a row for each."""
        return np.transpose(np.triu_indices(self._variables.numel()))

    @cached_property
    def pairs_by_constancy(self) -> dict[bool, Array]:
        """Part the `pairs` by whether the product of their slopes is the same for all values of the variables."""
        is_constant = np.array(self.constant_slopes)[self.pairs].all(axis=1) & (not self.is_slope)
        return {True: self.pairs[is_constant], False: self.pairs[~is_constant]}

    @cached_property
    def _curvatures(self) -> ca.SX:
        return ca.tril(ca.sparsify(ca.jacobian(self._slopes, self._variables)))

    @cached_property
    def hessian_pairs(self) -> Array:
        """Return the pairs of variable leaves, in one triangle, whose second derivative is not always zero."""
        if self.is_slope or not self._variables.numel() or all(self.constant_slopes):
            return np.empty((0, 2), int)
        return np.array(self._curvatures.sparsity().get_triplet(), int).T

    @cached_property
    def hessian(self) -> Tape:
        return Tape(self._inputs, self._curvatures.nz[:], slopes=True)


@lru_cache(maxsize=512)
def kernel_for(shape: Shape) -> Kernel:
    return Kernel(shape)
