"""The same problems in other tools, written as their expert users would. Each returns the cost that it reached."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from benchmarks.cases import ConstrainedCase, PenaltyCase, Run, lorenz63

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def _operators(case: PenaltyCase) -> tuple[Any, ...]:
    """Sparse matrices over the grid: the derivative, the two parts of the smoothness term, and the sampling."""
    m, dt = len(case.states), case.best["dt"]
    derivative = sparse.diags([1 / 12, -8 / 12, 8 / 12, -1 / 12], [-2, -1, 1, 2], (m, m), "lil")
    derivative[[0, 1, -2, -1]] = 0
    derivative[0, :2] = derivative[-1, -2:] = [-1, 1]
    derivative[1, :3] = derivative[-2, -3:] = [-0.5, 0, 0.5]
    values = sparse.diags([11 / 54, 8 / 27, -1, 8 / 27, 11 / 54], range(5), (m - 4, m), "csr")
    slopes = dt * sparse.diags([1 / 18, 4 / 9, -4 / 9, -1 / 18], [0, 1, 3, 4], (m - 4, m), "csr")
    return (
        derivative.tocsr() / dt,
        values,
        slopes,
        sparse.eye(m, format="csr")[np.round(case.data["t"] / dt).astype(int)],
    )


def _penalty_terms(
    case: PenaltyCase, y: list[Any], p: list[Any], ops: Any, matrices: tuple[Any, ...]
) -> tuple[list[Any], list[Any]]:
    """The data residuals and the others, each to be multiplied by the root of alpha or of 1 - alpha."""
    (derivative, values, slopes, sampling), best, m = matrices, case.best, len(case.states)
    data = [
        (sampling @ h - column) / len(column) ** 0.5
        for h, column in zip(case.observe(y, p), case.data.to_numpy().T[1:])
    ]
    others = []
    for state, f, weight in zip(y, case.rhs(y, p, ops), np.broadcast_to(best["model_weight"], len(y))):
        change = derivative @ state
        rough = values @ state + slopes @ (f if best["hermite"] == "model" else change)
        others += [(weight / m) ** 0.5 * (change - f), (best["smooth_weight"] / m) ** 0.5 * rough]
    return data, others


def _first_point(case: PenaltyCase) -> np.ndarray:
    return np.append(case.states.to_numpy()[:, 1:].T, list(case.parameters.values()))


def casadi_penalty(case: PenaltyCase) -> float:
    """Whole columns at a time, with one solver for all alphas.

    Of MX and SX, each with the exact Hessian and with J'J, MX with J'J is the fastest on every small case.
    """
    kind, (m, n) = ca.MX, case.states.iloc[:, 1:].shape
    y, p, alpha, factor = (
        kind.sym("y", m, n),
        kind.sym("p", len(case.parameters)),
        kind.sym("alpha"),
        kind.sym("factor"),
    )
    matrices = tuple(ca.DM(sparse.csc_matrix(matrix)) for matrix in _operators(case))
    data, others = _penalty_terms(case, ca.horzsplit(y), ca.vertsplit(p), ca, matrices)
    unknowns = ca.vertcat(ca.vec(y), p)
    residuals = m**0.5 * ca.vertcat(alpha**0.5 * ca.vertcat(*data), (1 - alpha) ** 0.5 * ca.vertcat(*others))
    options, x = QUIET | {"ipopt.tol": 1e-5, "ipopt.nlp_scaling_method": "none"}, _first_point(case)
    jacobian = ca.jacobian(residuals, unknowns)
    hessian = ca.triu(2 * factor * (jacobian.T @ jacobian))
    options["hess_lag"] = ca.Function("hessian", [unknowns, alpha, factor, kind.sym("none", 0)], [hessian])
    solver = ca.nlpsol("fit", "ipopt", {"x": unknowns, "p": alpha, "f": ca.sumsqr(residuals)}, options)
    for value in case.best["alpha"]:
        x = (found := solver(x0=x, p=value))["x"]
    return float(found["f"]) / m


def _cuts(run: Run, longest: float) -> np.ndarray:
    times = np.union1d(run.times, [0.0])
    return np.unique(np.concatenate([np.linspace(a, b, int((b - a) / longest) + 2) for a, b in zip(times, times[1:])]))  # noqa: RUF007


def casadi_collocation(case: ConstrainedCase, degree: int, longest: float) -> float:
    nodes = ca.collocation_points(degree, "radau")
    slopes, n = ca.collocation_coeff(nodes)[0], len(case.guess(case.runs[0], np.zeros(1)))
    z, q, h = ca.SX.sym("z", n, degree + 1), ca.SX.sym("q", len(case.runs[0].slots)), ca.SX.sym("h")
    rates = ca.vertcat(*case.rhs(ca.vertsplit(z[:, 1:]), ca.vertsplit(q * case.scale), ca))
    element, p = ca.Function("element", [z, q, h], [z @ slopes - h * rates]), ca.SX.sym("p", len(case.parameters))
    unknowns, guesses, equations, cost = [p], [np.array(case.parameters) / case.scale], [], 0
    for run in case.runs:
        cuts = _cuts(run, longest)
        times = np.append(cuts[0], cuts[:-1, None] + np.diff(cuts)[:, None] * nodes)
        x = ca.SX.sym("x", n, len(times))
        columns = (degree * np.arange(len(cuts) - 1)[:, None] + np.arange(degree + 1)).ravel().tolist()
        equations.append(ca.vec(element.map(len(cuts) - 1)(x[:, columns], p[run.slots], np.diff(cuts)[None])))
        equations += [x[:, 0] - ca.DM(run.initial)] if run.initial else []
        cost += ca.sumsqr(x[run.measured, (degree * np.searchsorted(cuts, run.times)).tolist()] - run.values.T)
        unknowns.append(ca.vec(x))
        guesses.append(case.guess(run, times).T.ravel())
    solver = ca.nlpsol(
        "fit",
        "ipopt",
        {"x": ca.vertcat(*unknowns), "f": cost, "g": ca.vertcat(*equations)},
        QUIET | {"ipopt.max_iter": 300},
    )
    return float(solver(x0=np.concatenate(guesses), lbg=0, ubg=0)["f"])


def filterpy_ukf(
    times: np.ndarray, values: np.ndarray, start: list[float], widths: list[float], noise: float, diffusion: list[float]
) -> np.ndarray:
    """Lorenz-63 with its parameters, one sweep and the smoother, by one Runge-Kutta step for each sample."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    def step(z: np.ndarray, dt: float) -> list[float]:
        y, p = z[:3].tolist(), z[3:].tolist()
        a = lorenz63(y, p, None)
        b = lorenz63([v + dt / 2 * k for v, k in zip(y, a)], p, None)
        c = lorenz63([v + dt / 2 * k for v, k in zip(y, b)], p, None)
        d = lorenz63([v + dt * k for v, k in zip(y, c)], p, None)
        return [v + dt / 6 * (i + 2 * j + 2 * k + m) for v, i, j, k, m in zip(y, a, b, c, d)] + p

    dt = times[1] - times[0]
    ukf = UnscentedKalmanFilter(6, 1, dt, lambda z: z[:1], step, MerweScaledSigmaPoints(6, 0.5**0.5, 2, 0))
    ukf.x, ukf.P, ukf.R, ukf.Q = (
        np.array(start),
        np.diag(widths) ** 2,
        np.array([[noise**2]]),
        np.diag(diffusion) ** 2 * dt,
    )
    return ukf.rts_smoother(*ukf.batch_filter(values))[0][-1, 3:]
