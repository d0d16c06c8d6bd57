"""The commands that need only a model."""

import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from odeml.cli.flags import DATA_FLAGS, TABLE_FLAGS, Force, ModelFile, with_flags
from odeml.errors import NumericalError, OptionError, listing, suggestion
from odeml.report.text import printable, table
from odeml.runtime.garbage import lasting_imports


def bundled_models() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # The wheel holds them inside the package; a checkout holds them beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.odeml"))}


def warn_of_unused(model: Any) -> None:
    if model.unused:
        print(f"warning (unused): nothing in the model depends on {listing(model.unused)}", file=sys.stderr)


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Without it, list the models.")] = None,
    folder: Annotated[str, typer.Argument(metavar="[DIR]", help="Where to write.")] = ".",
    seed: Annotated[str | None, typer.Option(metavar="N", help="The seed of the simulation.")] = None,
    force: Force = False,
) -> None:
    """List the bundled models, or write one with simulated data."""
    models = bundled_models()
    if name is None:
        about = {key: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for key, path in models.items()}
        print(table(list(about.items()), n_left=2))
        return
    if name not in models:
        raise OptionError(f"there is no example '{name}'; there are {listing(models, 30)}{suggestion(name, models)}")
    with lasting_imports():
        from odeml.api import simulating
        from odeml.report.folders import write_files

    data, truth = simulating.simulate(models[name], truth=True, seed=seed)
    files = {
        Path(folder, f"{name}.odeml"): models[name].read_bytes(),
        Path(folder, f"{name}.csv"): data.to_csv(index=False).encode(),
        Path(folder, f"{name}.truth.csv"): truth.to_csv(index=False).encode(),
    }
    write_files(files, force)
    print(f"wrote {listing(map(str, files))}\nnext: odeml fit {shlex.join(map(str, list(files)[:2]))} -o fit")


def import_(
    file: Annotated[str, typer.Argument(metavar="FILE", help="An SBML model, or the YAML file of a PEtab problem.")],
    output: Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="Where to write.")],
    force: Force = False,
) -> None:
    """Write an SBML model or a PEtab problem as a model file and a plain table."""
    with lasting_imports():
        from odeml.formats.loading import import_problem

    written = import_problem(file, output, force=force)
    print(printable(f"wrote {listing(map(str, filter(None, [written.model, written.data])))}\nnext: {written.command}"))


@with_flags(*DATA_FLAGS)
def check(
    model: ModelFile,
    data: Annotated[list[str] | None, typer.Argument(metavar="[DATA...]", help="Tables to match with it.")] = None,
    **options: Any,
) -> None:
    """Report a model's errors, or sum it up; with data, show the matched columns and the search's plan."""
    with lasting_imports():
        from odeml.formats.loading import loaded
        from odeml.language import configure
        from odeml.options.fitting import FitOptions
        from odeml.report.overview import describe_data, describe_model

    source = loaded(model)
    chosen = FitOptions.combine(source.model.settings, options)
    configured = configure(source.model, chosen)
    parts = [describe_model(configured)]
    if data or source.petab:
        with lasting_imports():
            from odeml.problem.rows import checked_task
            from odeml.search.description import describe_search

        task = checked_task(source.model, source.data(data), chosen, source.places)
        parts.append(describe_data(task.model, task.dataset))
        # A start that has no value is for the fit to report.
        with suppress(NumericalError):
            parts.append(describe_search(task))
        for doubt in task.reading_doubts:
            print(f"warning (misread): {printable(doubt)}", file=sys.stderr)
    print(printable("\n\n".join(parts)))
    warn_of_unused(configured)


@with_flags("until", "dt", "times", "noise", "snr", "transient", "seed", "set", "observe", "show", *TABLE_FLAGS)
def simulate(
    model: ModelFile,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the data here.")] = None,
    truth: Annotated[str | None, typer.Option(metavar="FILE", help="Write the true states here.")] = None,
    **options: Any,
) -> None:
    """Simulate noisy data. The defaults come from the model's `simulation` block."""
    with lasting_imports():
        from odeml.api import simulating
        from odeml.report.folders import csv_text

    replaced = [path for path in (output, truth) if path and Path(path).is_file()]
    data = simulating.simulate(model, output=output, truth=truth, **options)
    for path in replaced:
        print(f"replaced {printable(path)}", file=sys.stderr)
    if output is None:
        print(printable(csv_text(data)), end="")
