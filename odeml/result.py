"""The result of a fit, as users hold it."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from odeml.errors import OptionError, listing
from odeml.estimators.run import Run
from odeml.inference.assessment import AssessedFit
from odeml.inference.bands import DrawnBands, LinearBands
from odeml.inference.check import checked
from odeml.inference.derived import derived_quantities
from odeml.inference.intervals import details_of, quantities_of
from odeml.inference.prediction import new_dataset, predict_experiment, prediction_error
from odeml.inference.warnings import all_warnings
from odeml.language.statements.settings import settings_block
from odeml.options.fitting import PredictOptions, SimulateOptions
from odeml.problem.rows import sum_of_squares
from odeml.problem.solution import Solution, initial_names
from odeml.report import storage
from odeml.report.saved_analyses import own_draws, saved_draws
from odeml.report.tables import minima_frame, prediction_frame, track_frame
from odeml.report.text import summary

__all__ = ["Result", "load_result"]


class Result(AssessedFit):
    """A fit. Beside the tables below it has `converged`, `cost`, `cost_terms`, `rss`, `n_data`, `misfit`,
    `method`, `settings`, `stages`, `warnings` and `model`; see docs/python.md.

    Tables over time have the index (experiment, time) if there are several experiments.
    """

    _folder: Path | None = None  # where it was last saved or read

    @cached_property
    def states(self) -> pd.DataFrame:
        return track_frame(self, "states")

    @cached_property
    def states_stderr(self) -> pd.DataFrame:
        """Return the standard error of each entry of `states`."""
        return track_frame(self, "stderr")

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """Return the model's value for each measurement."""
        return track_frame(self, "fitted")

    @property
    def settings_block(self) -> str:
        """Return the `settings { ... }` that, in the model file, reproduce this fit."""
        return settings_block(self.settings)

    @property
    def minima(self) -> pd.DataFrame:
        """List the distinct minima, the best first: those of `starts`, or those that `other_optimum` warns of."""
        return minima_frame(self)

    def plot(self, kind: str = "fit") -> Any:
        """Draw one of the report's figures, such as the `fit`, the `experiments` or the `residuals`."""
        from odeml.report.figures.catalogue import figures_of

        if kind not in (figures := figures_of(self)):
            raise OptionError(f"this fit has the figures {listing(figures)}, not {kind!r}")
        return figures[kind](self, managed=True)

    def predict(
        self, until: float | None = None, data: Any = None, *, bands: Any = None, **options: Any
    ) -> pd.DataFrame:
        """Return the states and observables from the end of the fit to `until`.

        `data` gives new inputs, and measurements to compare with; `attrs["prediction_error"]` is then their mean
        squared error. `bands` is "covariance", "draws" (those in this result's folder) or what `sample` returned.
        The options are `dt`, `since`, `level` and those that say how to read a table.
        """
        until = None if until is None else SimulateOptions.convert("until", until)
        chosen = PredictOptions.combine({}, options)
        band = self._bands(bands, chosen.level)
        if data is None and chosen.tables.input is not None:
            data, chosen = chosen.tables.input, chosen.changed(input=None)
        new = None if data is None else new_dataset(self, data, chosen.tables, chosen.group)
        parts = [
            predict_experiment(self, number, until, chosen.dt, experiment, chosen.since)
            for number, experiment in enumerate(new.experiments if new else [None] * len(self.tracks))
        ]
        frame = prediction_frame(self, parts, list(map(band.of, parts)) if band else None)
        notes = [
            *(new.doubts if new else ()),
            *(band.notes if band else ()),
            *_label_notes(self, parts[0].course.names),
        ]
        frame.attrs.update({"notes": notes} if band or notes else {})
        frame.attrs.update(prediction_error=prediction_error(parts), n_compared=sum(len(part.errors) for part in parts))
        return frame

    def _bands(self, source: Any, level: float) -> LinearBands | DrawnBands | None:
        if source is None or source is False:
            return None
        if source is True or (isinstance(source, str) and source == "covariance"):
            return LinearBands(self, level)
        if isinstance(source, str) and source == "draws":
            return DrawnBands(self, level, *saved_draws(self, self._folder))
        if not hasattr(source, "_findings") or source._findings.kind != "sample":
            raise OptionError(
                f"option 'bands': expected covariance, draws, or what `sample` returned; found {source!r:.60}"
            )
        return DrawnBands(self, level, *own_draws(self, source._findings))

    def to_json(self) -> str:
        """Return the text of result.json."""
        return storage.to_json(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a result folder, all at once. Only an earlier result or an empty folder is replaced."""
        self._save(folder, is_urgent=lambda: False)

    def _save(self, folder: str | os.PathLike[str], is_urgent: Callable[[], bool]) -> None:
        storage.save(self, folder, is_urgent)
        self._folder = Path(folder).resolve()

    def __repr__(self) -> str:
        return summary(self)

    def _repr_html_(self) -> str:
        from odeml.report.page import result_html

        return result_html(self)


def _label_notes(result: Result, names: list[str]) -> list[str]:
    """Say so where rows that differ in a label are all predicted with one label's value."""
    experiments = result.dataset.experiments
    return [
        f"an experiment's rows are all predicted with its first label's {parameter.name}, as in {name}"
        for parameter, name in zip(result.model.parameters, names)
        if parameter.per and any(len(set(e.labels[parameter.per]) - {""}) > 1 for e in experiments)
    ]


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a folder that `Result.save` or `odeml fit -o` wrote."""
    values, assessment = storage.load(folder)
    result = Result(**values)
    result._folder = storage.folder_of(folder).resolve()
    if assessment:  # an earlier release saved none, so there it is worked out when it is asked for
        result._assessment = assessment
    return result


def summarise(solution: Solution, run: Run) -> Result:
    task = solution.task
    quantities, correlations = quantities_of(solution)
    result = Result(
        model=task.model,
        dataset=task.dataset,
        method=task.options.method,
        converged=solution.reason is None,
        cost=solution.cost,
        cost_terms=solution.cost_terms,
        rss=sum_of_squares(task, solution.fitted),
        parameter_values=dict(zip((unknown.name for unknown in task.unknowns), quantities)),
        initial_values=dict(zip(initial_names(task), quantities[len(task.unknowns) :])),
        _correlations=correlations,
        tracks=solution.tracks,
        settings=solution.settings | {"seed": task.options.seed},
        stages=list(run.stages),
        warnings=all_warnings(solution, run.warnings),
        details=run.details | details_of(solution),
        derived_values=derived_quantities(solution),
    )
    result._check = checked(solution)
    return result
