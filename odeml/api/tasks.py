"""A model, data and keywords as a `Task`; and the public function `score`, which needs nothing more."""

import os
from typing import Any

from odeml.formats.loading import Loaded, loaded
from odeml.inference.score import Score, score_of
from odeml.language import Model
from odeml.options.fitting import FitOptions
from odeml.problem.rows import checked_task
from odeml.problem.task import Task
from odeml.report.folders import PathLike
from odeml.result import load_result


def read_task(model: Model | Loaded | PathLike, data: Any, options: dict[str, Any]) -> Task:
    source, options = loaded(model), dict(options)
    if FitOptions.convert("refine", options.pop("no_refine", None) or False):
        options["refine"] = False
    if isinstance(start := options.get("start"), str | os.PathLike) and os.path.isfile(
        os.path.join(start, "result.json")
    ):
        options["start"] = load_result(start)
    return checked_task(
        source.model, source.data(data), FitOptions.combine(source.model.settings, options), source.places
    )


def score(model: Model | Loaded | PathLike, data: Any = None, **options: Any) -> Score:
    """Give `log_likelihood`, `log_prior`, `chi2` and `rss` at the parameters' start values, with no fit.

    `set` gives values to parameters and first states; the other options say how to read the data.
    """
    return score_of(read_task(model, data, options))
