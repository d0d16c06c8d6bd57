"""The commands that need only a model."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from odeml.cli.flags import DATA_FLAGS, TABLE_FLAGS, ModelFile, with_flags
from odeml.errors import OptionError, listing, suggestion
from odeml.report.text import printable, table


def bundled_models() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # The wheel holds them inside the package; a checkout holds them beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.odeml"))}


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Without it, list the models.")] = None,
    folder: Annotated[str, typer.Argument(metavar="[DIR]", help="Where to write.")] = ".",
    seed: Annotated[str | None, typer.Option(metavar="N", help="The seed of the simulation.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """List the bundled models, or write one with simulated data."""
    models = bundled_models()
    if name is None:
        about = {key: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for key, path in models.items()}
        print(table(list(about.items()), n_left=2))
        return
    if name not in models:
        raise OptionError(f"there is no example '{name}'; there are {listing(models, 30)}{suggestion(name, models)}")
    from odeml import simulating
    from odeml.report.folders import writing

    data, truth = simulating.simulate(models[name], truth=True, seed=seed)
    files = {
        Path(folder, f"{name}.odeml"): models[name].read_bytes(),
        Path(folder, f"{name}.csv"): data.to_csv(index=False).encode(),
        Path(folder, f"{name}.truth.csv"): truth.to_csv(index=False).encode(),
    }
    if not force and (changed := [str(p) for p, content in files.items() if p.is_file() and p.read_bytes() != content]):
        raise OptionError(f"will not replace {listing(changed)}; choose another folder, or pass --force")
    for path, content in files.items():
        with writing(path) as temporary:
            temporary.write_bytes(content)
    print(f"wrote {listing(map(str, files))}\nnext: odeml fit {shlex.join(map(str, list(files)[:2]))} -o fit")


@with_flags(*DATA_FLAGS)
def check(
    model: ModelFile,
    data: Annotated[list[str] | None, typer.Argument(metavar="[DATA...]", help="Tables to match with it.")] = None,
    **options: Any,
) -> None:
    """Report a model's errors, or sum it up and show how the columns are matched."""
    from odeml.language import configure, load
    from odeml.options.fitting import FitOptions
    from odeml.report.overview import describe_data, describe_model

    loaded = load(model)
    chosen = FitOptions.combine(loaded.settings, options)
    configured = configure(loaded, chosen)
    parts = [describe_model(configured)]
    if data:
        from odeml.problem.rows import checked_task

        task = checked_task(loaded, data, chosen)
        parts.append(describe_data(task.model, task.dataset))
    print(printable("\n\n".join(parts)))
    if configured.unused:
        print(f"warning (unused): nothing in the model depends on {listing(configured.unused)}", file=sys.stderr)


@with_flags("until", "dt", "times", "noise", "snr", "transient", "seed", "set", "observe", *TABLE_FLAGS)
def simulate(
    model: ModelFile,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the data here.")] = None,
    truth: Annotated[str | None, typer.Option(metavar="FILE", help="Write the true states here.")] = None,
    **options: Any,
) -> None:
    """Simulate noisy data. The defaults come from the model's `simulation` block."""
    from odeml import simulating
    from odeml.report.folders import csv_text

    data = simulating.simulate(model, output=output, truth=truth, **options)
    if output is None:
        print(printable(csv_text(data)), end="")
