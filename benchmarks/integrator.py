"""A solution with all of its sensitivities: the native integrator against CVODES on the variational equations.

python -m benchmarks.integrator
"""

import casadi as ca
import numpy as np

import odeml
from benchmarks.common import header, in_turn, row
from odeml.data.dataset import Experiment
from odeml.dynamics.runs.integration import Accuracy, Integration
from odeml.dynamics.system import system_of

ROBERTSON = """
param k1 = 0.04, k2 = 1e4, k3 = 3e7
state a, b, c
a -> b: k1 * a
b + c -> a + c: k2 * b * c
b -> c: k3 * b^2
"""
HIRES = """
param k1 = 1.71, k2 = 0.43, k3 = 8.32, k4 = 0.69, k5 = 0.035, k6 = 8.32, kp = 280, km = 0.69, ks = 0.69, o = 0.0007
state y[1..8]
y[1]' = -k1 * y[1] + k2 * y[2] + k6 * y[3] + o
y[2]' = k1 * y[1] - (k2 + k3) * y[2]
y[3]' = -(k6 + k1) * y[3] + k2 * y[4] + k5 * y[5]
y[4]' = k3 * y[2] + k1 * y[3] - (k4 + k2) * y[4]
y[5]' = -(k5 + k1) * y[5] + k2 * (y[6] + y[7])
y[6]' = -kp * y[6] * y[8] + k4 * y[4] + k1 * y[5] - k2 * y[6] + km * y[7]
y[7]' = kp * y[6] * y[8] - (k2 + km + ks) * y[7]
y[8]' = -kp * y[6] * y[8] + (k2 + km + ks) * y[7]
"""
OREGONATOR = """
param s = 77.27, w = 0.161, q = 8.375e-6
state x, y, z
x' = s * (y + x * (1 - q * x - y))
y' = (z - (1 + x) * y) / s
z' = w * (x - z)
"""
# The model, its first states, and the times after the first.
MODELS = {
    "Robertson": (ROBERTSON, [1, 0, 0], np.geomspace(1e-2, 1e4, 20)),
    "HIRES": (HIRES, [1, 0, 0, 0, 0, 0, 0, 0.0057], np.linspace(16, 320, 20)),
    "Oregonator": (OREGONATOR, [1, 2, 3], np.linspace(18, 360, 20)),
}
TOLERANCES = 10.0 ** -np.arange(4, 12, 0.5)


def cvodes(model: odeml.Model, first: np.ndarray, times: np.ndarray, sizes: np.ndarray, tolerance: float):
    """Set CVODES up as odeml's first release did, in units of the states' sizes and of the parameters."""
    system, n, p = system_of(model), len(first), np.array([parameter.start for parameter in model.parameters])
    z, moves = ca.SX.sym("z", n), ca.SX.sym("S", n, n + len(p))
    slopes = ca.substitute(system.rhs, system.x, z * sizes) / sizes
    forcing = ca.horzcat(ca.SX(n, n), ca.jacobian(slopes, system.p) @ ca.diag(ca.DM(p)))
    variation = ca.jacobian(slopes, z) @ moves + forcing
    equations = {"x": ca.vertcat(z, ca.vec(moves)), "p": system.p, "ode": ca.vertcat(slopes, ca.vec(variation))}
    options = {"reltol": tolerance, "abstol": 1e-3 * tolerance, "max_num_steps": 10**6}
    integrator = ca.integrator("flow", "cvodes", equations, 0.0, times, options)
    start = np.vstack([first / sizes, np.eye(n + len(p), n)]).ravel()
    return lambda: integrator(x0=start, p=p)["xf"].full().T.reshape(len(times), -1, n)


def native(model: odeml.Model, first: np.ndarray, times: np.ndarray, sizes: np.ndarray, tolerance: float):
    p, times = np.array([parameter.start for parameter in model.parameters]), np.append(0.0, times)
    y, units = np.column_stack([first, np.eye(len(first), len(first) + len(p))]), np.append(sizes, p)

    def solve() -> np.ndarray:
        found = Integration(model, p, Experiment("", times, {}), y, Accuracy(tolerance), units).run(times)
        return (found[1:] * np.append(1.0, units)).mT / sizes

    return solve


def error(found: np.ndarray, reference: np.ndarray) -> float:
    """Give the largest error in the solution or in one of its slopes, as a share of that one's largest value."""
    return float((np.abs(found - reference).max(axis=(0, 2)) / np.abs(reference).max(axis=(0, 2))).max())


def compare(name: str, text: str, first: list[float], times: np.ndarray) -> None:
    problem = odeml.parse(text), np.array(first, float), times
    sizes = np.abs(native(*problem, np.ones(len(first)), 1e-6)()[:, 0]).max(axis=0)
    # The reference is the peer's own, so that no shared error flatters the native integrator.
    reference, peer = cvodes(*problem, sizes, 1e-13)(), cvodes(*problem, sizes, 1e-10)
    allowed = error(peer(), reference)
    own = next(run for t in TOLERANCES if error((run := native(*problem, sizes, t))(), reference) <= allowed)
    (slow, _), (fast, found) = in_turn({"CVODES": peer, "native": own}, 9).values()
    row(name, 1e3 * slow, allowed, 1e3 * fast, error(found, reference), slow / fast)


if __name__ == "__main__":
    header("A solution with all sensitivities", ["model", "CVODES, ms", "its error", "native, ms", "its error", "gain"])
    for name, case in MODELS.items():
        compare(name, *case)
