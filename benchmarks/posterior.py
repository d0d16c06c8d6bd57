"""Effective draws a second on the lynx and hare, against emcee over SciPy's integrator. Each gets one core.

python -m benchmarks.posterior
"""

import time

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import odeml
from benchmarks.common import header, reference_file, row

LYNX_HARE = """
param a, c in [0, inf] ~ normal(1, 0.5)
param b, d in [0, inf] ~ normal(0.05, 0.05)
param first_hare, first_lynx ~ lognormal(log(10), 1)
param hare_noise, lynx_noise ~ lognormal(-1, 1)
state H, L
H' = (a - b * L) * H
L' = (d * H - c) * L
H(1900) = first_hare
L(1900) = first_lynx
observe hare = H ~ lognormal(hare_noise)
observe lynx = L ~ lognormal(lynx_noise)
"""
# emcee's walkers and steps, of which the first are dropped: about fifty and five times its autocorrelation time.
N_WALKERS, N_STEPS, N_DROPPED = 24, 5000, 500


def by_emcee(data: pd.DataFrame, fit: pd.DataFrame) -> tuple[np.ndarray, float]:
    """It works on the logarithms, starts at the fit, and calls the faster of SciPy's two interfaces."""
    import emcee

    times, logs = data["year"].to_numpy(float), np.log(data[["hare", "lynx"]].to_numpy())
    centres, widths = np.array([1, 1, 0.05, 0.05]), np.array([0.5, 0.5, 0.05, 0.05])

    def rates(y: np.ndarray, _: float, a: float, c: float, b: float, d: float) -> tuple[float, float]:
        hares, lynxes = y.tolist()
        return (a - b * lynxes) * hares, (d * hares - c) * lynxes

    def log_density(u: np.ndarray) -> float:
        values = np.exp(u)
        solution = odeint(rates, values[4:6], times, tuple(values[:4].tolist()), rtol=1e-6, atol=1e-6)
        if not (solution > 0).all():
            return -np.inf
        squares = (((np.log(solution) - logs) / values[6:]) ** 2).sum() + (((values[:4] - centres) / widths) ** 2).sum()
        squares += ((u[4:6] - np.log(10)) ** 2).sum() + ((u[6:] + 1) ** 2).sum()
        return u[:4].sum() - len(times) * u[6:].sum() - squares / 2

    np.random.seed(0)
    first = (
        np.log(fit["value"].to_numpy()) + (fit["stderr"] / fit["value"]).to_numpy() * np.random.randn(N_WALKERS, 8) / 3
    )
    (sampler := emcee.EnsembleSampler(N_WALKERS, 8, log_density)).run_mcmc(first, N_STEPS)
    draws = np.exp(sampler.get_chain(discard=N_DROPPED))
    return draws.mean(axis=(0, 1)), draws[:, :, 0].size / emcee.autocorr.integrated_time(draws, quiet=True).max()


def main() -> None:
    data = pd.read_csv(reference_file("measured/lynx_hare.csv"))
    fit = odeml.fit(odeml.parse(LYNX_HARE), data)
    odeml.sample(fit, chains=1, draws=20, jobs=1)  # loads the libraries
    began = time.perf_counter()
    table = odeml.sample(fit, jobs=1).table
    ours, began = time.perf_counter() - began, time.perf_counter()
    means, effective = by_emcee(data, fit.parameters)
    theirs = time.perf_counter() - began
    header("The lynx and hare", ["sampler", "seconds", "fewest effective draws", "a second", "means"])
    row("odeml", ours, table["ess"].min(), table["ess"].min() / ours, table["mean"].to_numpy().round(4).tolist())
    row("emcee", theirs, effective, effective / theirs, means.round(4).tolist())
    print(f"\nratio {table['ess'].min() / ours / (effective / theirs):.1f}")


if __name__ == "__main__":
    main()
