"""The public functions. Every option of the command line is a keyword here."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from odeml.api.repeating import Recipe
from odeml.api.tasks import read_task
from odeml.errors import NumericalError, OptionError
from odeml.estimators.run import Run
from odeml.formats.loading import Loaded, loaded
from odeml.formulation.arrays import expand_tables
from odeml.formulation.templates import plain_copy
from odeml.inference.assessment import solved_columns
from odeml.language import Model
from odeml.methods.dispatch import fit_task, formulated
from odeml.native.library import machine_code
from odeml.problem.solution import FitWarning
from odeml.problem.task import Task
from odeml.report.folders import check_destination
from odeml.report.overview import how_read
from odeml.report.progress import progress_display
from odeml.report.text import printable
from odeml.result import Result, summarise
from odeml.runtime.interrupts import first_interrupt_calls

__all__ = ["Problem", "fit", "formulate"]

PathLike = str | os.PathLike[str]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. `result` is the best so far, or None if no solver had taken a step yet."""

    def __init__(self, result: Result | None) -> None:
        super().__init__()
        self.result = result


def _new_run(task: Task, seconds_loading: float = 0.0) -> Run:
    """Start a fit's clock. Compiling comes first: it must not count against the limit, and Ctrl-C must end it."""
    machine_code()
    run = Run(task.options.execution.time_limit)
    run.monitor.count_from(time.monotonic() - seconds_loading)
    return run


def _ctrl_c_stops(run: Run) -> AbstractContextManager[None]:
    return first_interrupt_calls(run.monitor.interrupt)


def _unless_only_a_start(task: Task, run: Run, fit: Callable[[], Result]) -> Result:
    """Give the fit's result. Raises Interrupted if Ctrl-C came before there was any fit to give."""
    try:
        result = fit()
    except NumericalError:
        if run.monitor.interrupted:
            raise Interrupted(None) from None
        raise
    if not run.monitor.interrupted:
        return result
    if not run.has_moved:
        raise Interrupted(None)
    # Some solvers move only the states at first.
    is_at_start = result.parameters["value"].to_numpy() == task.starts
    if task.is_searched.any() and is_at_start[task.is_searched].all():
        message = "only the states were fitted before the interruption: the parameters are still their starts"
        result.warnings.insert(0, FitWarning("not_converged", message))
    return result


class Problem:
    """A fit as a Pyomo model, from `formulate`. Change `pyomo` as you like, then `solve`."""

    def __init__(self, task: Task, quiet: bool = True) -> None:
        if task.options.search.starts > 1:
            raise OptionError("option 'starts': one Pyomo model has one start; use `fit`")
        self._quiet, self._run = quiet, _new_run(task)
        with progress_display(quiet) as self._run.monitor.progress:
            self._method = formulated(task, self._run)

    @property
    def pyomo(self) -> Any:
        """Give the ConcreteModel with `state[n, name]` at `time[n]`, `param[name]` and `objective`."""
        expand_tables(self._method.frame.pyomo)
        return self._method.frame.pyomo

    def solve(self) -> Result:
        """Solve the Pyomo model as it stands, from its present values, and leave the solution in it."""
        run = self._run
        run.monitor.restart()
        with _ctrl_c_stops(run), progress_display(self._quiet) as run.monitor.progress:
            result = _unless_only_a_start(self._method.frame.task, run, lambda: summarise(self._method.solve(), run))
        run.stages = []
        if run.monitor.interrupted:
            raise Interrupted(result)
        return result

    def to_pyomo(self) -> Any:
        """Return a plain, expanded copy at the present values, for any Pyomo solver or writer."""
        return plain_copy(self.pyomo)


def formulate(model: Model | PathLike, data: Any = None, *, quiet: bool = True, **options: Any) -> Problem:
    """Write the fit down as a Pyomo model, to inspect or change before solving. Options as for `fit`."""
    return Problem(read_task(model, data, options), quiet)


def fit(
    model: Model | PathLike,
    data: Any = None,
    *,
    output: PathLike | None = None,
    quiet: bool = True,
    json: bool = False,
    **options: Any,
) -> Result:
    """Estimate a model's parameters and states from data.

    `data` is a path, a DataFrame, a dict of arrays, or a list of them, one for each experiment; a PEtab
    problem holds its own. `output` is a folder to save the result in; `quiet=False` shows progress, and `json=True`
    prints the result. The other options are those of `odeml fit`; see docs/command-line.md.
    """
    report = (lambda result: print(result.to_json())) if json else None
    return fit_and_save(model, data, options, output, quiet, report, time.monotonic())


def fit_and_save(
    model: Model | Loaded | PathLike,
    data: Any,
    options: dict[str, Any],
    output: PathLike | None,
    quiet: bool,
    report: Callable[[Result], None] | None,
    began: float,
) -> Result:
    """Fit, save and `report`, even if the saving fails. `began` is the start time, counted against the limit."""
    if output is not None:
        check_destination(output)
    source = loaded(model)
    task = read_task(source, data, options)
    if not quiet:
        print(printable(how_read(task.dataset)), file=sys.stderr)
    recipe = Recipe(source, data, options, task.options.tables)
    run = _new_run(task, time.monotonic() - began)
    log = _log_of_starts(output) if task.options.search.starts > 1 else None
    with ExitStack() as until_saved:
        if task.options.search.starts > 1:
            result = _fit_from_many_starts(task, run, log, quiet)
            until_saved.enter_context(_ctrl_c_stops(run))
        else:
            until_saved.enter_context(_ctrl_c_stops(run))
            with progress_display(quiet) as run.monitor.progress:
                result = _unless_only_a_start(task, run, lambda: fit_task(task, run))
        result.repeat = recipe.record
        result.attachments = recipe.tables  # like the record, it is worked out when it is first read
        if estimates := _petab_tables(source, result):
            result.attachments |= estimates
        try:
            if output is not None:
                result._save(output, is_urgent=lambda: run.monitor.interrupted)
        finally:
            if report is not None:
                report(result)
    if run.monitor.interrupted:
        raise Interrupted(result)
    if log is not None:
        log.unlink(missing_ok=True)
    return result


def _log_of_starts(output: PathLike | None) -> Path | None:
    if output is None:
        return None
    log = Path(f"{Path(output).resolve()}.starts.jsonl")
    return None if log.parent.exists() and not os.access(log.parent, os.W_OK) else log


def _fit_from_many_starts(task: Task, run: Run, log: Path | None, quiet: bool) -> Result:
    from odeml.analysis.minima import StartsInterrupted, fit_from_many_starts
    from odeml.analysis.study.running import Study

    execution = task.options.execution
    try:
        with progress_display(quiet) as progress:
            return fit_from_many_starts(task, Study(execution.jobs, execution.scheduler, log, progress))
    except StartsInterrupted as stop:
        if stop.best is None:
            raise Interrupted(None) from None
        run.monitor.interrupt()
        return stop.best


def _petab_tables(source: Loaded, result: Result) -> dict[str, str]:
    if not source.petab:
        return {}
    from odeml.formats.petab.estimates import petab_tables

    values = {**result.model.constants, **{name: q.value for name, q in result.parameter_values.items()}}
    return petab_tables(source.petab, values, solved_columns(result))
