"""Chains of nutpie's No-U-Turn sampler, in coordinates in which the fit's covariance is the identity."""

import warnings
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from odeml.analysis.sampling.posterior import Posterior
from odeml.analysis.study.running import Record
from odeml.basics.vectorized import Array
from odeml.errors import NumericalError, OptionError
from odeml.problem.start import Start
from odeml.problem.task import Task

# The coordinates are already near their right shape, so a short warm-up will do.
N_TUNING, ACCEPTANCE = 150, 0.8
# Chains start this many standard errors out, wider than the posterior, so that R-hat can tell if they do not mix.
START_WIDTH = 1.5


def library(name: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(name)
    except ImportError:
        raise OptionError("sampling needs nutpie and ArviZ: install odeml with the extra, as in '.[bayes]'") from None


@dataclass(frozen=True)
class Plan:
    """All that a chain needs, in any process. The coordinates are `top` + `root` z."""

    task: Task
    fit: Start
    noise_sizes: dict[str, float]
    top: Array
    root: Array
    n_draws: int
    seed: int


def run_chain(plan: Plan, number: int) -> Record:
    posterior, n = Posterior(plan.task, plan.fit, plan.noise_sizes), len(plan.top)
    rng = np.random.default_rng([plan.seed, number])

    @np.errstate(all="ignore")
    def log_density(z: Array) -> tuple[float, Array]:
        value, gradient = posterior.log_density(plan.top + plan.root.dot(z))
        return value, gradient.dot(plan.root)

    first, least = START_WIDTH * rng.standard_normal(n), log_density(np.zeros(n))[0] - 10 * (n + 2)
    while not log_density(first)[0] >= least:  # along a curved valley, the covariance leads far out of it
        first /= 2
    model = library("nutpie.compiled_pyfunc").from_pyfunc(
        n,
        lambda: log_density,
        lambda *_: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [(n,)],
        ["z"],
        make_initial_point_fn=lambda _: first,
    )
    settings = {"draws": plan.n_draws, "tune": N_TUNING, "target_accept": ACCEPTANCE, "seed": int(rng.integers(2**31))}
    sampler = library("nutpie").sample(model, chains=1, cores=1, progress_bar=False, blocking=False, **settings)
    try:
        with warnings.catch_warnings(action="ignore"):
            trace = sampler.wait()
    except RuntimeError as error:
        raise NumericalError(f"the sampler failed: {error}") from None
    except BaseException:
        sampler.cancel()
        raise
    draws = plan.top + trace.posterior["z"].to_numpy()[0] @ plan.root.T
    return {
        "values": [posterior.coordinates.at(u).values for u in draws],
        "diverging": trace.sample_stats["diverging"].to_numpy()[0],
    }
