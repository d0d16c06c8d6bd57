"""The commands that fit."""

import sys
from typing import Annotated, Any

import typer

from odeml.cli.flags import FIT_FLAGS, DataFiles, Json, ModelFile, Quiet, with_flags
from odeml.report.text import printable, summary


@with_flags("method", *FIT_FLAGS)
def fit(
    model: ModelFile,
    data: DataFiles,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="DIR", help="Save the result here.")] = None,
    no_refine: Annotated[bool, typer.Option("--no-refine", help="No Levenberg-Marquardt after IPOPT.")] = False,
    quiet: Quiet = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Estimate parameters and hidden states from data."""
    from odeml import api
    from odeml.report.folders import check_destination

    loaded = api.as_model(model)
    if output is not None:
        check_destination(output)
    result = api.fit(loaded, data, quiet=quiet, no_refine=no_refine, **options)
    # Printing comes before saving, so that a full disk does not cost the answer.
    print(result.to_json() if json else summary(result, with_warnings=False))
    if not json and "alpha" in result.settings and not (options["alpha"] or loaded.settings.get("alpha")):
        print(
            f"\n# Chosen from the data. In the model file, this reproduces the fit.\n{printable(result.settings_block)}"
        )
    for warning in result.warnings:
        print(f"warning ({warning.code}): {printable(warning.message)}", file=sys.stderr)
    if output is not None:
        result.save(output)
    raise typer.Exit(0 if result.converged else 1)
