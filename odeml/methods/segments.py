"""Separate fits to the segments of a series: averaged, as in the 2006 paper, or to choose alpha, as in the 2011 one."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from odeml.basics.blocked import assembled
from odeml.basics.vectorized import Array
from odeml.errors import OptionError
from odeml.estimators.penalty.cost import alpha_of, automatic_settings, penalty_frame
from odeml.estimators.penalty.fit import PenaltyFit
from odeml.estimators.readout import jump_record, on_bounds
from odeml.estimators.run import Run
from odeml.problem.intervals import segment_spans
from odeml.problem.solution import Solution, Track, Uncertainty
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.entry import soft_search
from odeml.search.facts import is_automatic

# The number in Schumann-Bischoff and Parlitz (2011), where the series is long enough.
USUAL_SEGMENTS, FEWEST_SAMPLES_IN_SEGMENT = 15, 20
STIFFNESSES = 10.0 ** np.arange(-2.0, 5.5, 0.5)


def _windows(task: Task, n_segments: int, option: str) -> list[tuple[int, Task]]:
    """Cut windows that share no sample. Each keeps all unknowns, so these must be shared by the experiments."""
    if n_segments * len(task.experiments) < 2:
        raise OptionError(f"{option} needs the option 'segments', with at least 2")
    if len(np.unique(task.row_slots, axis=0)) > 1:
        raise OptionError(
            f"{option} compares the parameters of the segments, so none can be per experiment or per column"
        )
    windows = []
    for number, experiment in enumerate(task.experiments):
        spans = segment_spans(task, experiment, n_segments)
        for start, end in spans:
            windows.append(
                (number, task.window(number, start, end if end == spans[-1][1] else np.nextafter(end, -np.inf)))
            )
    return windows


def _joined(tracks: list[Track]) -> Track:
    parts = {field.name: [getattr(track, field.name) for track in tracks] for field in fields(Track)}
    return Track(**{name: np.concatenate(found) for name, found in parts.items() if all(p is not None for p in found)})


def fit_segments_separately(task: Task, run: Run, solve: Callable[[Task, Run], Solution]) -> Solution:
    """Fit each segment alone. The estimate is their mean, and its error that of a mean."""
    windows = _windows(task.with_options(separate=False), task.options.cuts.segments, "the option 'separate'")
    fits, stages = [], []
    for _, window in windows:
        run.stages = []
        fits.append(solve(window, run))
        stages += run.stages
    run.stages = stages
    is_log = np.array([unknown.parameter.log for unknown in task.unknowns], bool)
    values: Array = np.array([fit.parameters for fit in fits])
    internal = np.where(is_log, np.log(np.where(is_log, values, 1.0)), values)
    mean, n = internal.mean(axis=0), len(task.unknowns)
    parameters = np.where(is_log, np.exp(np.where(is_log, mean, 0.0)), mean)
    groups = [[fit for (e, _), fit in zip(windows, fits) if e == number] for number in range(len(task.experiments))]
    fixed = np.concatenate([fits[0].fixed[:n], *(group[0].fixed[n:] for group in groups)])
    variances = [
        g[0].uncertainty.covariance.diagonal()[n:] if g[0].uncertainty else g[0].fixed[n:] * np.nan for g in groups
    ]
    of_mean = (internal - mean).T @ (internal - mean) / len(fits) / (len(fits) - 1)
    initial = np.arange(n, len(fixed)).reshape(len(groups), -1)
    covariance = assembled(len(fixed), [(np.arange(n), of_mean), *zip(initial, map(np.diag, variances))])
    leverage = {c: sum(fit.uncertainty.leverage[c] for fit in fits if fit.uncertainty) for c in task.model.columns}
    hessian, nothing = 2 * np.linalg.pinv(of_mean, hermitian=True), np.zeros(len(fixed), bool)
    uncertainty = Uncertainty(covariance, np.zeros((len(fixed), 0)), nothing, len(fits) - 1, leverage, 1.0, hessian)
    jumps = [
        jump_record(task, number, b.tracks[0].times[0], a.tracks[0].states[-1], b.tracks[0].states[0])
        for number, group in enumerate(groups)
        for a, b in zip(group, group[1:])  # noqa: RUF007
    ]
    reasons = [f"in segment {k}, {fit.reason}" for k, fit in enumerate(fits, 1) if fit.reason]
    return Solution(
        task,
        parameters,
        [_joined([fit.tracks[0] for fit in group]) for group in groups],
        sum(fit.cost for fit in fits),
        {term: sum(fit.cost_terms.get(term, 0.0) for fit in fits) for term in fits[0].cost_terms},
        reasons[0] if reasons else None,
        {"segments": task.options.cuts.segments, "separate": True},
        fixed,
        on_bounds(task, parameters),
        uncertainty,
        list({warning.code: warning for fit in fits for warning in fit.warnings}.values()),
        {"jumps": jumps, "segments": dict(zip((unknown.name for unknown in task.unknowns), values.T.tolist()))},
    )


def with_alpha_from_segments(task: Task, run: Run) -> Task:
    """Return the task with the alpha at which the segments' estimates vary least, and with the start and weights
    found."""
    options = task.options
    n_segments = (
        options.cuts.segments
        if options.cuts.segments > 1
        else min(USUAL_SEGMENTS, max(min(e.n_times for e in task.experiments) // FEWEST_SAMPLES_IN_SEGMENT, 2))
    )
    task = task.with_options(alpha=None, segments=1)
    if task.needs_phases:
        raise OptionError("alpha 'segments' cannot follow events, doses, steady states or algebraic equations")
    if not task.is_searched.any():
        raise OptionError("alpha 'segments' compares parameters, but the model has none to estimate")
    search = soft_search(task, run, replace(task.options.cost, data_weight={}, model_weight={}))
    whole = search.pool.soft_fits[0].attempt.last
    if (
        options.cost.model_weight
        or options.cost.smooth_weight
        or options.cost.hermite
        or options.cost.dt
        or options.cost.grid == "even"
    ):
        settings = replace(options.cost, bounds=options.cost.bounds or "soft")
    else:
        settings = automatic_settings(task, options.cost, whole.scales, whole.dt, (0.5,))
    alphas = [alpha_of(stiffness) for stiffness in STIFFNESSES]
    settings = replace(settings, alpha=(0.5,))
    held = task.holding(task.is_delay, whole.start.parameters)
    estimates = []
    with run.aside("fitting segments"):
        for number, window in _windows(held, n_segments, "alpha 'segments'"):
            fit = PenaltyFit(
                penalty_frame(window, settings, Start(whole.start.parameters, [whole.start.paths[number]])), run
            )
            x, found = fit.vector(), []
            # From stiff to soft, so that every segment stays in the minimum that the whole series is in.
            for alpha in reversed(alphas):
                fit.set_alpha(alpha)
                x = fit.descend(x, 1e-6, 60).x
                found.append(fit.parameters(x)[held.is_searched])
            estimates.append(found[::-1])
    deviations = np.std(estimates, axis=0, ddof=1)
    best = int(np.log(deviations + 1e-300).mean(axis=1).argmin())
    names = [unknown.name for unknown, searched in zip(task.unknowns, held.is_searched) if searched]
    run.details["alpha_segments"] = {
        "segments": n_segments,
        "alpha": alphas,
        "chosen": alphas[best],
        "sd": dict(zip(names, deviations.T.tolist())),
    }
    chosen = settings.flat() | {"alpha": (alphas[best],)}
    return task.with_options(**chosen, start=whole.start if is_automatic(task) else options.search.start)
