"""The public analyses. Each returns an Analysis: a table and a figure. See docs/analyses.md.

Those that fit import their work when they are called, since the others have no need of Pyomo or the solvers.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from odeml.analysis.diagnosis import diagnose_fit
from odeml.analysis.ranking import rank_fits
from odeml.analysis.sampling.summary import inference_data, sample_fit
from odeml.analysis.study.running import Study
from odeml.analysis.twins.observability import observability_of
from odeml.api.simulating import simulation_conditions, simulation_options
from odeml.api.tasks import read_task
from odeml.errors import DataError, OptionError
from odeml.formats.loading import loaded
from odeml.inference.findings import Findings
from odeml.language import Model, configure
from odeml.options.analyses import (
    BasinOptions,
    CompareOptions,
    LandscapeOptions,
    ObservabilityOptions,
    ProfileOptions,
    SampleOptions,
    StudyOptions,
)
from odeml.options.fitting import FitOptions, SimulateOptions
from odeml.problem.solution import FitWarning
from odeml.report import findings as presentation
from odeml.report.folders import PathLike, writing
from odeml.report.progress import progress_display
from odeml.report.saved_analyses import marks_of
from odeml.report.storage import renew_report
from odeml.result import Result, load_result

__all__ = ["Analysis", "basin", "compare", "diagnose", "landscape", "observability", "profile", "rank", "sample"]


class Analysis:
    """`table` is the main DataFrame, `tables` holds further ones by name, and `notes` say in words what they show."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.table: pd.DataFrame = findings.table
        self.tables: dict[str, pd.DataFrame] = findings.tables
        self.notes: list[str] = findings.notes
        self.warnings: list[FitWarning] = findings.warnings

    @property
    def results(self) -> dict[str, Result]:
        """Give, after `compare`, the fit of each method that gave one."""
        return dict(self._findings.details.get("results", {}))

    def to_arviz(self) -> Any:
        """Give, after `sample`, the draws as ArviZ's InferenceData."""
        if self._findings.kind != "sample":
            raise OptionError(f"only `sample` has draws, and this is `{self._findings.kind}`")
        return inference_data(self._findings)

    def plot(self) -> Any:
        """Return a Matplotlib figure."""
        from odeml.report.figures.analyses import figure_of

        return figure_of(self._findings, managed=True)

    def to_json(self) -> str:
        return presentation.to_json(self._findings)

    def save(self, folder: PathLike) -> None:
        """Add the tables and the figure to a folder, in files named after the analysis, and to any report there."""
        presentation.save(self._findings, folder)
        if self._findings.kind == "sample":
            with writing(Path(folder, "sample.nc")) as temporary:
                self.to_arviz().to_netcdf(str(temporary))
        with suppress(DataError):  # the folder holds no result
            renew_report(load_result(folder), Path(folder))

    def _text(self, with_warnings: bool) -> str:
        return presentation.to_text(self._findings, with_warnings)

    def __repr__(self) -> str:
        return self._text(with_warnings=True)

    def _repr_html_(self) -> str:
        return presentation.to_html(self._findings)


def _run(
    kind: str,
    subject: Model | Result | None,
    output: PathLike | None,
    quiet: bool,
    where: StudyOptions,
    work: Callable[[Study], Findings],
) -> Analysis:
    log = None if output is None else presentation.prepare_folder(kind, Path(output))
    with progress_display(quiet) as progress:
        findings = work(Study(where.jobs, where.scheduler, log, progress))
    analysis = Analysis(replace(findings, about=marks_of(subject)))
    if output is not None:
        analysis.save(output)
    return analysis


def _as_result(result: Result | PathLike) -> Result:
    return result if isinstance(result, Result) else load_result(result)


def compare(
    model: Model | PathLike, data: Any = None, *, output: PathLike | None = None, quiet: bool = True, **options: Any
) -> Analysis:
    """Fit by each of `methods` from the same start. `truth` is a table of true states, and `holdout` the share of the
    data, at its end, to predict instead of fitting. The other options are those of `fit`."""
    from odeml.analysis.comparison import compare_methods

    own = CompareOptions.take(options)
    task = read_task(model, data, options)
    return _run(
        "compare",
        task.model,
        output,
        quiet,
        StudyOptions(),
        lambda s: compare_methods(task, own.methods, own.truth, own.holdout, s.progress),
    )


def diagnose(result: Result | PathLike, *, output: PathLike | None = None) -> Analysis:
    """Return the eigenvalues and directions of the cost's Hessian, the consistency measures R, and checks of the
    residuals."""
    fit = _as_result(result)
    return _run("diagnose", fit, output, True, StudyOptions(), lambda _: diagnose_fit(fit))


def profile(
    result: Result | PathLike, *, output: PathLike | None = None, quiet: bool = True, **options: Any
) -> Analysis:
    """Find confidence limits at `level` for the `parameters` (by default all), from their profile likelihoods."""
    from odeml.analysis.profiles import profile_fit

    where, own, fit = StudyOptions.take(options), ProfileOptions.combine({}, options), _as_result(result)
    return _run("profile", fit, output, quiet, where, lambda study: profile_fit(fit, own.parameters, own.level, study))


def sample(
    result: Result | PathLike, *, output: PathLike | None = None, quiet: bool = True, **options: Any
) -> Analysis:
    """Draw from the posterior, in `chains` of so many `draws`. It needs the extra `bayes`."""
    where, own, fit = StudyOptions.take(options), SampleOptions.combine({}, options), _as_result(result)
    return _run("sample", fit, output, quiet, where, lambda study: sample_fit(fit, own, study))


def landscape(
    result: Result | PathLike, *, output: PathLike | None = None, quiet: bool = True, **options: Any
) -> Analysis:
    """Return the minimised cost over two `parameters`, at `points` values of each within their `ranges`."""
    from odeml.analysis.landscapes import landscape_of

    where, own, fit = StudyOptions.take(options), LandscapeOptions.combine({}, options), _as_result(result)
    return _run(
        "landscape",
        fit,
        output,
        quiet,
        where,
        lambda study: landscape_of(fit, own.parameters, own.ranges, own.points, study),
    )


def observability(model: Model | PathLike, *, output: PathLike | None = None, **options: Any) -> Analysis:
    """Rank the sets of observables in `observe`, or all of `size` states, by the uncertainties of the delay-coordinates
    map on a simulated trajectory. Further options are those of `simulate`."""
    own, model = ObservabilityOptions.take(options), (source := loaded(model)).model
    simulation = simulation_options(model, source.with_conditions(options))
    model = configure(model, replace(simulation, observe=None))
    conditions = None if simulation.tables.input is None else simulation_conditions(model, simulation)
    return _run(
        "observability",
        model,
        output,
        True,
        StudyOptions(),
        lambda _: observability_of(model, simulation, own.observe or [], own, conditions),
    )


def basin(model: Model | PathLike, *, output: PathLike | None = None, quiet: bool = True, **options: Any) -> Analysis:
    """Measure success rates of fits to simulated data or, with `diagram`, a convergence diagram. Options that
    `simulate` has
    describe the data; the others are those of `fit`."""
    from odeml.analysis.twins.basins import Setup, convergence_diagram, success_rates

    asks_for_ways = options.get("ways") is not None
    own, where, model = BasinOptions.take(options), StudyOptions.take(options), (source := loaded(model)).model
    options = source.with_conditions(options)
    simulation = simulation_options(
        model, {name: options.pop(name) for name in SimulateOptions.describe() if name in options}
    )
    fitting = FitOptions.combine(model.settings, options | {"seed": simulation.seed})
    model = configure(model, replace(simulation, observe=None))
    if not (asks_for_ways or all(math.isfinite(state.upper - state.lower) for state in model.states)):
        own = replace(own, ways=("auto",))  # there is no box to draw from
    sets, simulation = own.observe or [model.observing_something().columns], replace(simulation, observe=None)
    conditions = simulation_conditions(model, simulation)
    setup = Setup(
        model, simulation, conditions.inputs if conditions else {}, fitting, conditions.doses if conditions else None
    )
    if own.diagram:
        return _run(
            "diagram", model, output, quiet, where, lambda study: convergence_diagram(setup, sets[0], own, study)
        )
    return _run("basin", model, output, quiet, where, lambda study: success_rates(setup, sets, own, study))


def rank(*results: Any, output: PathLike | None = None) -> Analysis:
    """Set fits of the same data side by side by AIC and BIC: results or their folders, or one list or dict of them."""
    given = results[0] if len(results) == 1 and isinstance(results[0], list | tuple | dict) else results
    if not given:
        raise OptionError("expected at least one result to rank")
    fits: dict[str, Result] = {}
    for key, result in given.items() if isinstance(given, dict) else ((None, result) for result in given):
        fit = _as_result(result)
        name = str(key or (fit.model.name if fit is result else result))
        fits[f"{name} ({len(fits) + 1})" if name in fits else name] = fit
    return _run("rank", None, output, True, StudyOptions(), lambda _: rank_fits(fits))
