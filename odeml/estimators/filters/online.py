"""The filters for use from Python, a sample at a time."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from odeml.basics.vectorized import Array
from odeml.dynamics.system import system_of
from odeml.errors import DataError, OptionError, listing
from odeml.estimators.filters.choice import make_filter
from odeml.estimators.filters.kalman import Stops
from odeml.estimators.filters.space import Space
from odeml.formats.loading import load
from odeml.language import Model
from odeml.language.rewriting import tracking
from odeml.options.fitting import FitOptions, SimulateOptions
from odeml.options.method_table import FILTERS, require_features
from odeml.options.names import assign, weights_by_name
from odeml.problem.floor import on_noise_scale
from odeml.problem.unknowns import default_start


class Filter:
    """A Kalman filter over a model's states and free parameters; see docs/python.md.

    `set` gives the first mean and `sd` its standard deviation, by name; both otherwise come from the model's starts
    and bounds. `noise` is the standard deviation of each observable, unless the model states it. A step of length dt
    adds `process_noise`^2 dt to a variance. For a parameter on a log scale, all of these spreads are of its logarithm.
    """

    def __init__(
        self,
        model: Model | str | os.PathLike[str],
        method: str = "ukf",
        *,
        time: float = 0.0,
        set: Mapping[str, float] | None = None,
        sd: Mapping[str, float] | float | None = None,
        noise: Mapping[str, float] | float | None = None,
        process_noise: Mapping[str, float] | float | None = None,
        fix: Mapping[str, float] | None = None,
        members: int = 400,
        seed: int = 0,
    ) -> None:
        if method not in FILTERS:
            raise OptionError(f"option 'method': expected one of {listing(FILTERS)}, found {method!r}")
        model = model if isinstance(model, Model) else load(model)
        require_features(method, model.features, "a filter")
        if "events" in model.features:
            raise OptionError("a filter that takes a sample at a time cannot take events or doses; fit with its method")
        given = {"set": set, "fix": fix, "process_noise": process_noise, "members": members, "seed": seed}
        options = FitOptions.combine({}, given)
        fixed = assign("fix", options.fix, model.parameter_names)
        starts = {
            p.name: default_start(p.lower, p.upper, p.log) if p.start is None else p.start for p in model.parameters
        }
        self._model = model = tracking(model, [p.name for p in model.parameters if p.drift and p.name not in fixed])
        free = [p for p in model.parameters if p.name not in fixed and p.name not in model.noise_parameters]
        self._names = [*model.state_names, *(parameter.name for parameter in free)]
        starts = {s.name: default_start(s.lower, s.upper) for s in model.states} | starts
        priors = {p.name: p.prior.arguments for p in free if p.prior}
        starts |= {name: mean for name, (mean, _) in priors.items()}
        starts |= assign("set", options.set, starts) | {name: v for name, v in fixed.items() if v is not None}
        self._values = [float(starts[name]) for name in model.parameter_names]
        places = [free.index(p) if p in free else value for p, value in zip(model.parameters, self._values)]
        space = Space(model, free, places)
        space.require_nothing_known_after(time)
        mean = space.to_internal(np.array([starts[name] for name in self._names]))
        widths = np.where(np.isfinite(space.upper - space.lower), (space.upper - space.lower) / 4, np.abs(mean).clip(1))
        widths = np.array(
            list(
                _by_name(
                    "sd", sd, dict(zip(self._names, widths)) | {name: width for name, (_, width) in priors.items()}
                ).values()
            )
        )
        self._noise = _by_name("noise", noise, dict.fromkeys(model.columns, np.nan))
        if unsized := [o.column for o in model.observables if not o.arguments and not self._noise[o.column] > 0]:
            raise OptionError(f"a filter needs the noise of {listing(unsized)}: state it in the model, or give 'noise'")
        scale = np.where(widths + np.abs(mean) > 0, widths + np.abs(mean), 1.0)
        self._kalman = make_filter(
            method, space, scale, 1e-11, options.filters.members, lambda: np.random.default_rng(options.seed)
        )
        drifts = dict.fromkeys(self._names, 0.0) | {state.name: state.drift for state in model.states if state.drift}
        self._kalman.diffusion = np.array(
            list(weights_by_name("process_noise", options.filters.process_noise, drifts).values())
        )
        self._prior, self._times, self._inputs = (mean, np.diag(widths)), [float(time)], np.zeros(len(model.inputs))
        self._started = False
        self._kalman.start(*space.with_known_values(*self._prior, time, self._inputs))

    def step(self, time: float, values: Mapping[str, float] | None = None) -> pd.Series:
        """Advance to `time` and take in the observables in `values`, which also holds every input. Returns `mean`.

        An observable that is left out, or NaN, is missing. A map takes one step, whatever the time.
        """
        model, kalman, system = self._model, self._kalman, system_of(self._model)
        time, u, measured = self._read(time, {} if values is None else values)
        if not self._started:
            self._inputs, self._started = u, True
            kalman.start(*kalman.space.with_known_values(*self._prior, self._times[0], u))
        with np.errstate(all="ignore"):
            if time > self._times[-1]:
                held = [signal.hold for signal in model.inputs]
                inputs, nothing = (
                    np.array([self._inputs, np.where(held, self._inputs, u)]),
                    np.full((2, len(measured)), np.nan),
                )
                kalman.go(Stops(np.array([self._times[-1], time]), inputs, inputs, nothing, nothing), range(1, 2))
                self._times.append(time)
            self._inputs = u
            if not np.isnan(measured).all():
                stated = system.symbolic(model.noise_arguments)
                now = dict(zip(self._names, kalman.space.to_natural(kalman.mean)))
                p = [now.get(name, value) for name, value in zip(model.parameter_names, self._values)]
                sizes = iter(system.on_arrays(stated)(kalman.mean[: len(model.states)], p, u, time))
                noise = np.array([next(sizes) if o.arguments else np.nan for o in model.observables])
                noise = np.where(np.isnan(chosen := list(self._noise.values())), noise, chosen)
                kalman.go(Stops(np.array([time]), u[None], u[None], measured[None], noise[None]), range(1))
        return self.mean

    def _read(self, time: Any, values: Mapping[str, float]) -> tuple[float, Array, Array]:
        model, inputs = self._model, [signal.name for signal in self._model.inputs]
        if unknown := [str(name) for name in values.keys() if name not in (*model.columns, *inputs)]:  # noqa: SIM118
            raise DataError(
                f"{listing(unknown)}: expected observables and inputs, of {listing([*model.columns, *inputs])}"
            )
        try:
            time, u = float(time), np.array([values.get(name, np.nan) for name in inputs], float)
            raw = np.array([values.get(column, np.nan) for column in model.columns], float)
        except (TypeError, ValueError):
            raise DataError(f"expected numbers, found the time {time!r} and the values {dict(values)!r}") from None
        measured = np.array([on_noise_scale(observable, value) for observable, value in zip(model.observables, raw)])
        if not self._times[-1] <= time < np.inf:
            raise DataError(f"the filter is at t = {self._times[-1]:g} and cannot go to t = {time:g}")
        if not np.isfinite(u).all():
            raise DataError(f"at t = {time:g}: each step needs a value for the inputs {listing(inputs)}")
        if not np.isfinite(measured[~np.isnan(raw)]).all():
            raise DataError(f"at t = {time:g}: a value is infinite, or not positive although its noise is lognormal")
        return time, u, measured

    @property
    def mean(self) -> pd.Series:
        return pd.Series(self._kalman.space.to_natural(self._kalman.mean), self._names, name=self._times[-1])

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._kalman.covariance, self._names, self._names)

    def smooth(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the means and the standard deviations at all times so far, given all samples so far."""
        (means, covariances), index = self._kalman.smoothed(), pd.Index(self._times, name="time")
        tables = self._kalman.space.to_natural(means), np.sqrt(np.einsum("kii->ki", covariances).clip(0))
        return pd.DataFrame(tables[0], index, self._names), pd.DataFrame(tables[1], index, self._names)


def _by_name(option: str, given: Any, defaults: dict[str, float]) -> dict[str, float]:
    try:
        return weights_by_name(option, {} if given is None else SimulateOptions.convert("noise", given), defaults)
    except OptionError as error:
        raise OptionError(str(error).replace("'noise'", f"'{option}'", 1)) from None
