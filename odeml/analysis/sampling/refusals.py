"""What cannot be sampled, and why."""

import numpy as np

from odeml.analysis.sampling.posterior import Posterior, root_of
from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.errors import OptionError, listing
from odeml.estimators.shooting.ability import MOST_SLOPES, free_first_states
from odeml.problem.task import Task
from odeml.result import Result

# A tail counts as closed once the log density, for each factor of e in distance, has fallen by this much.
CLOSED = 12.0
# It is followed to these distances: in standard errors, or for an exponential or logarithmic coordinate in its units.
LINEAR_REACHES, LOG_REACHES = 6.0 ** np.arange(1, 9), (0.5, 1.5, 3.0, 5.0, 8.0, 12.0, 17.0)


def require_one_solution(result: Result, task: Task) -> None:
    """Refuse a fit whose states do not follow from a few numbers."""
    model, n_segments = task.model, 1 + len(result.details.get("jumps", ())) // len(task.experiments)
    n_slopes = len(task.row_slots) * len(model.states) * (task.is_free.sum() + len(free_first_states(task)))
    reasons = {
        "the series is chaotic, so one solution cannot follow it and the posterior is far too narrow and rough for "
        "a sampler; use the fit's error bars, or fit and sample a stretch that is short enough to be checked in one "
        "piece": result.check["pieces"] > n_segments,
        "a drifting parameter has a whole course, and not one value; hold it, or drop its `drift`": "drift"
        in task.features,
        "the model is an iterated map": model.is_map,
        "an observable or a noise looks back in time": system_of(model).observes_delays,
        "the past of a delayed state was estimated; state it with `history`": not model.has_stated_past,
        "it has too many free values for so much data": n_slopes > MOST_SLOPES,
        "nothing in it is free": not n_slopes and all(o.states_noise for o in model.observables),
    }
    for reason, holds in reasons.items():
        if holds:
            raise OptionError(f"cannot sample this fit: {reason}")


def _is_open(posterior: Posterior, top: Array, height: float, k: int, steps: Array) -> bool:
    """Say whether the density stays high all along these steps of one coordinate, with the others following."""
    u, is_linear = top.copy(), not (posterior.coordinates.direction[k] or posterior.coordinates.is_log[k])
    for step in steps:
        u[k] = top[k] + step
        u, there = posterior.climb(u, held=k)
        if there is None or there.value + is_linear * np.log(step / steps[0]) < height - CLOSED:
            return False
    return True


def require_proper(posterior: Posterior, top: Array, height: float, curvature: Array) -> None:
    """Refuse a value with neither a prior nor a bound on one side, if the data does not bound it there either."""
    coordinates, errors, found = posterior.coordinates, np.linalg.norm(root_of(curvature), axis=1), []
    for k in np.flatnonzero(posterior.is_flat):
        for side, word, bound in (-1, "below", coordinates.lower[k]), (1, "above", coordinates.upper[k]):
            if direction := coordinates.direction[k]:
                # The logarithm of a logarithm's distance from its bound grows slowly.
                far = np.log1p(np.array(LOG_REACHES) / np.exp(top[k])) if coordinates.is_log[k] else LOG_REACHES
                steps = np.array(far)
            elif coordinates.is_log[k]:
                steps = side * np.array(LOG_REACHES)
            else:
                steps = side * LINEAR_REACHES * min(errors[k], max(abs(top[k]), 1.0))
            if np.isinf(bound) and direction in (0, side) and _is_open(posterior, top, height, int(k), steps):
                found.append(f"{posterior.names[k]} from {word}")
    if found:
        raise OptionError(
            f"the posterior is improper, since neither the data nor the model bounds {listing(found)}; "
            "give a prior, or bounds (for a `log` parameter, above 0), and fit again"
        )
