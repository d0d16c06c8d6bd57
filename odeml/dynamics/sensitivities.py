"""Solutions with their exact derivatives by the initial state and the parameters, from CVODES."""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from odeml.dynamics.system import Inputs, System
from odeml.vectorized import Array

_OPTIONS = {
    "reltol": 1e-10,
    "abstol": 1e-13,
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


class Sensitivities:
    """The variational equations are integrated with the states, under the same error control.

    States count in units of `scale`, and parameters in the `units` given with each call.
    """

    def __init__(self, system: System, scale: Array) -> None:
        self._system, self._scale, self._n = system, scale, len(scale)
        z, elapsed = ca.SX.sym("z", self._n), ca.SX.sym("elapsed")
        start, length, inset = (ca.SX.sym(name) for name in ("start", "length", "inset"))
        u0, rise, units = (
            ca.SX.sym("u0", system.u.numel()),
            ca.SX.sym("rise", system.u.numel()),
            ca.SX.sym("units", system.p.numel()),
        )
        t = start + ca.fmin(ca.fmax(elapsed, inset), 1 - inset) * length
        f = ca.Function("f", [system.x, system.p, system.u, system.t], [system.rhs])
        slopes = f(z * scale, system.p, u0 + elapsed * rise, t) * length / scale
        moves = ca.SX.sym("S", self._n, self._n + system.p.numel())
        forcing = ca.horzcat(ca.SX(self._n, self._n), ca.jacobian(slopes, system.p) @ ca.diag(units))
        variation = ca.jacobian(slopes, z) @ moves + forcing
        self._equations = {
            "x": ca.vertcat(z, ca.vec(moves)),
            "t": elapsed,
            "p": ca.vertcat(system.p, units, u0, rise, start, length, inset),
            "ode": ca.densify(ca.vertcat(slopes, ca.vec(variation))),
        }
        self._integrators: dict[bytes, Any] = {}

    def _integrator(self, fractions: Array) -> Any:
        key = fractions.round(11).tobytes()
        if key not in self._integrators:
            self._integrators[key] = ca.integrator("flow", "cvodes", self._equations, 0.0, fractions, _OPTIONS)
        return self._integrators[key]

    def along(self, x0: Array, p: Array, units: Array, inputs: Inputs, edges: Array, times: Array) -> Array | None:
        """Integrate to shape (n_times, 1 + n_states + n_parameters, n_states): at each time z, then its derivatives.

        The equations are smooth between the `edges`, which start at x0; `times` are distinct and end at the last.
        None if the integration fails.
        """
        current = np.vstack([x0 / self._scale, np.eye(self._n + len(p), self._n)])
        found = [current[None]] if times[0] <= edges[0] else []
        for start, end in pairwise(edges):
            wanted = times[(times > start) & (times <= end)]
            fractions = np.union1d((wanted - start) / (end - start), [1.0])
            u0 = np.array(self._system.inputs_at(inputs, start))
            rise = self._system.inputs_at(inputs, end, from_left=True) - u0
            inset = 1e-12 + 1e-14 * max(abs(start), abs(end)) / (end - start)
            constants = np.concatenate([p, units, u0, rise, [start, end - start, inset]])
            try:
                rows = self._integrator(fractions)(x0=current.ravel(), p=constants)["xf"].full().T
            except RuntimeError:
                return None
            rows = rows.reshape(len(fractions), *current.shape)
            current = rows[-1]
            found.append(rows[: len(wanted)])
        result = np.concatenate(found)
        return result if np.isfinite(result).all() else None
