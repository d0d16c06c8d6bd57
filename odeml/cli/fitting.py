"""The commands that fit and predict."""

import itertools
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from odeml.cli.flags import (
    DATA_FLAGS,
    FIT_FLAGS,
    TABLE_FLAGS,
    DataFiles,
    Folder,
    Json,
    ModelFile,
    Quiet,
    ResultFolder,
    with_flags,
)
from odeml.cli.models import warn_of_unused
from odeml.report.text import number, printable, summary, table
from odeml.runtime.garbage import lasting_imports


@with_flags("method", *FIT_FLAGS, "starts", "scheduler")
def fit(
    model: ModelFile,
    data: DataFiles = None,
    output: Folder = None,
    no_refine: Annotated[bool, typer.Option("--no-refine", help="No Levenberg-Marquardt after IPOPT.")] = False,
    separate: Annotated[bool, typer.Option("--separate", help="Fit each segment on its own, and average.")] = False,
    ignore_starts: Annotated[bool, typer.Option("--ignore-starts", help="Search from the bounds alone.")] = False,
    quiet: Quiet = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Estimate parameters and hidden states from data."""
    began = time.monotonic()
    with lasting_imports():
        from odeml.formats.loading import loaded

        # A mistake in the model is reported before the slow imports.
        source = loaded(model)
        from odeml.api import fitting

    def report(result: Any) -> None:
        print(result.to_json() if json else summary(result, with_warnings=False))
        asked = options["alpha"] or source.model.settings.get("alpha")
        if not json and result.settings.get("alpha") and asked in (None, "segments", ["segments"]):
            print(
                "\n# Chosen from the data. In the model file, this reproduces the fit.\n"
                + printable(result.settings_block)
            )
        for warning in result.warnings:
            print(f"warning ({warning.code}): {printable(warning.message)}", file=sys.stderr)

    switches = {"no_refine": no_refine, "separate": separate or None, "ignore_starts": ignore_starts or None}
    try:
        result = fitting.fit_and_save(source, data, options | switches, output, quiet, report, began)
    except fitting.Interrupted as stop:
        if stop.result is None:
            print("interrupted before any fit was found, so nothing is saved", file=sys.stderr)
            raise typer.Exit(1) from None
        if output is None:
            names = (f"{Path(model).stem}-interrupted" + f"-{k}" * (k > 1) for k in itertools.count(1))
            output = next(name for name in names if not Path(name).exists())
            stop.result._save(output, is_urgent=lambda: True)
        print(f"interrupted; the best fit so far is saved. To continue, add: --start {output}", file=sys.stderr)
        if any(warning.code == "search_unsure" for warning in stop.result.warnings):
            print("that refines this fit, but makes no search; to search, fit again without it", file=sys.stderr)
        raise typer.Exit(1) from None
    raise typer.Exit(0 if result.converged else 1)


@with_flags("until", "since", "dt", "bands", "level", "group", *TABLE_FLAGS)
def predict(
    result: ResultFolder,
    data: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="New inputs, and measurements to compare with.")
    ] = None,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the table here.")] = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Run a fitted model on from the end of its data."""
    with lasting_imports():
        from odeml.report.folders import csv_text, require_apart, write_table
        from odeml.report.storage import json_text
        from odeml.report.tables import flat
        from odeml.result import load_result

    require_apart([output], [*(data or ()), *(options["input"] or ())])
    frame = load_result(result).predict(data=data, **options)
    if output is not None:
        write_table(flat(frame), output)
    if json:
        print(json_text({**frame.attrs, "table": flat(frame).to_dict("list")}))
    elif output is None:
        print(printable(csv_text(flat(frame))), end="")
    for note in frame.attrs.get("notes", ()):
        print(f"warning: {printable(note)}", file=sys.stderr)
    if frame.attrs["n_compared"] and not json:
        error, n = frame.attrs["prediction_error"], frame.attrs["n_compared"]
        print(
            f"prediction error {error:.6g} (mean square), RMSE {error**0.5:.6g}, over {n} values",
            file=sys.stdout if output else sys.stderr,
        )


@with_flags(*DATA_FLAGS)
def score(model: ModelFile, data: DataFiles = None, json: Json = False, **options: Any) -> None:
    """The likelihood at the parameters' start values, with no fit."""
    with lasting_imports():
        from odeml.api import tasks
        from odeml.formats.loading import loaded
        from odeml.report.storage import json_text

    found = tasks.score(source := loaded(model), data, **options)
    warn_of_unused(source.model)
    print(json_text(found) if json else table([[name, number(value, 10)] for name, value in found.items()]))
