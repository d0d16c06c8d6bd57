"""Separate fits to the segments of a series: averaged, as in the 2006 paper, or to choose alpha, as in the 2011 one."""

from collections.abc import Callable
from dataclasses import fields

import numpy as np

from odeml.errors import OptionError
from odeml.formulation.pieces import segment_spans
from odeml.formulation.task import Task
from odeml.methods.continuation import Continuation
from odeml.methods.estimate import Track
from odeml.methods.frames import alpha_of, penalty_frame
from odeml.methods.ladder import settled_task
from odeml.methods.readout import jump_record, on_bounds
from odeml.methods.run import Run
from odeml.methods.search import Search
from odeml.methods.solution import Solution, Uncertainty
from odeml.methods.starts import Start, is_automatic
from odeml.vectorized import Array

USUAL_SEGMENTS = 15
STIFFNESSES = 10.0 ** np.arange(-2.0, 5.5, 0.5)


def _windows(task: Task, n_segments: int, option: str) -> list[tuple[int, Task]]:
    """Each sample belongs to one window. A window keeps all unknowns, so they must be shared by the experiments."""
    if n_segments * len(task.experiments) < 2:
        raise OptionError(f"{option} needs the option 'segments', with at least 2")
    if len(np.unique(task.slots, axis=0)) > 1:
        raise OptionError(f"{option} compares the parameters of the segments, so none can be per experiment")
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
    """The estimate is the mean over the segments, and its error that of a mean."""
    windows = _windows(task.with_options(separate=False), task.options.segments, "the option 'separate'")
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
    covariance = np.diag(np.concatenate([np.zeros(n), *variances]))
    covariance[:n, :n] = (internal - mean).T @ (internal - mean) / len(fits) / (len(fits) - 1)
    leverage = {c: sum(fit.uncertainty.leverage[c] for fit in fits if fit.uncertainty) for c in task.model.columns}
    hessian, nothing = 2 * np.linalg.pinv(covariance[:n, :n], hermitian=True), np.zeros(len(fixed), bool)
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
        {"segments": task.options.segments, "separate": True},
        fixed,
        on_bounds(task, parameters, np.abs(parameters), np.full(n, -np.inf), np.full(n, np.inf)),
        uncertainty,
        list({warning.code: warning for fit in fits for warning in fit.warnings}.values()),
        {"jumps": jumps, "segments": dict(zip((unknown.name for unknown in task.unknowns), values.T.tolist()))},
    )


def with_alpha_from_segments(task: Task, run: Run) -> Task:
    """The task with the alpha at which the segments' estimates vary least, and with the start and weights found."""
    options = task.options
    n_segments = (
        options.segments
        if options.segments > 1
        else min(USUAL_SEGMENTS, max(min(e.n_times for e in task.experiments) // 20, 2))
    )
    task = task.with_options(alpha=None, segments=1)
    if not task.is_searched.any():
        raise OptionError("alpha 'segments' compares parameters, but the model has none to estimate")
    top = Search(task.with_options(data_weight={}, model_weight={}), run).run_attempts()[0].top
    if options.model_weight or options.smooth_weight or options.hermite or options.dt or options.grid == "even":
        settled = task.with_options(bounds=options.bounds or "soft")
    else:
        settled = settled_task(task, top.scales, top.dt, (0.5,))
    alphas = [alpha_of(stiffness) for stiffness in STIFFNESSES]
    held = settled.with_options(alpha=(0.5,)).holding(task.is_delay, top.start.parameters)
    estimates = []
    with run.aside("fitting segments"):
        for number, window in _windows(held, n_segments, "alpha 'segments'"):
            fit = Continuation(penalty_frame(window, Start(top.start.parameters, [top.start.paths[number]])), run)
            x, found = fit.vector(), []
            # From stiff to soft, so that every segment stays in the minimum that the whole series is in.
            for alpha in reversed(alphas):
                fit.set_alpha(alpha)
                x = fit.descend(x, 1e-6, 60).x
                found.append(fit.parameters(x)[held.is_searched])
            estimates.append(found[::-1])
    spreads = np.std(estimates, axis=0, ddof=1)
    best = int(np.log(spreads + 1e-300).mean(axis=1).argmin())
    names = [unknown.name for unknown, searched in zip(task.unknowns, held.is_searched) if searched]
    run.details["alpha_segments"] = {
        "segments": n_segments,
        "alpha": alphas,
        "chosen": alphas[best],
        "sd": dict(zip(names, spreads.T.tolist())),
    }
    return settled.with_options(alpha=(alphas[best],), start=top.start if is_automatic(task) else options.start)
