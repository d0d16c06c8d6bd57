"""The commands that print a table and draw a figure."""

import os
import sys
from typing import Annotated, Any

import typer

from odeml.cli.flags import FIT_FLAGS, METHOD_FLAGS, DataFiles, Folder, Json, ModelFile, Quiet, ResultFolder, with_flags
from odeml.report.text import printable
from odeml.runtime.garbage import lasting_imports

SIMULATION_FLAGS = ("set", "until", "dt", "transient")


def _show(name: str, json: bool, *arguments: Any, **options: Any) -> Any:
    with lasting_imports():
        from odeml.api import studies

    analysis = getattr(studies, name)(*arguments, **{key: value for key, value in options.items() if value is not None})
    print(analysis.to_json() if json else analysis._text(with_warnings=False))
    for warning in analysis.warnings:
        print(f"warning ({warning.code}): {printable(warning.message)}", file=sys.stderr)
    return analysis


@with_flags("methods", "truth", "holdout", *FIT_FLAGS)
def compare(
    model: ModelFile,
    data: DataFiles = None,
    output: Folder = None,
    quiet: Quiet = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Fit by several methods from the same start, and set the results side by side."""
    analysis = _show("compare", json, model, data, output=output, quiet=quiet, **options)
    raise typer.Exit(0 if any(result.converged for result in analysis.results.values()) else 1)


def diagnose(result: ResultFolder, output: Folder = None, json: Json = False) -> None:
    """Show a fit's flat directions, how well it keeps the equations, and its residuals."""
    _show("diagnose", json, result, output=output)


@with_flags("parameters", "level", "jobs", "scheduler")
def profile(
    result: ResultFolder, output: Folder = None, quiet: Quiet = False, json: Json = False, **options: Any
) -> None:
    """Confidence limits from profile likelihoods."""
    _show("profile", json, result, output=output, quiet=quiet, **options)


@with_flags("draws", "chains", "seed", "jobs", "scheduler")
def sample(
    result: ResultFolder, output: Folder = None, quiet: Quiet = False, json: Json = False, **options: Any
) -> None:
    """Draw from the posterior. The draws are saved in the result's folder, or with -o in another."""
    own = os.path.dirname(result) or "." if os.path.basename(result) == "result.json" else result
    _show("sample", json, result, output=output or (own if os.access(own, os.W_OK) else None), quiet=quiet, **options)


@with_flags("parameters", "ranges", "points", "jobs", "scheduler")
def landscape(
    result: ResultFolder, output: Folder = None, quiet: Quiet = False, json: Json = False, **options: Any
) -> None:
    """The minimised cost over two parameters."""
    _show("landscape", json, result, output=output, quiet=quiet, **options)


@with_flags("observe", "size", "delays", "dimension", "points", "fix", *SIMULATION_FLAGS, "input", "seed")
def observability(model: ModelFile, output: Folder = None, json: Json = False, **options: Any) -> None:
    """How well measurements would determine the states and parameters. Each --observe is one set to rank."""
    _show("observability", json, model, output=output, **options)


@with_flags(
    *("observe", "ways", "trajectories", "guesses", "limits", "diagram", "radius", "points"),
    *(*SIMULATION_FLAGS, "noise", "snr", "input", "method", *METHOD_FLAGS, "scheduler"),
)
def basin(model: ModelFile, output: Folder = None, quiet: Quiet = False, json: Json = False, **options: Any) -> None:
    """How often fits to simulated data find the truth. Each --observe is one set. With -o, a rerun resumes."""
    _show("basin", json, model, output=output, quiet=quiet, **options)


def rank(
    results: Annotated[list[str], typer.Argument(metavar="RESULT_DIR...", help="Fits of the same data.")],
    output: Folder = None,
    json: Json = False,
) -> None:
    """Set models side by side by AIC and BIC."""
    _show("rank", json, results, output=output)
