"""The flags that commands share. Their values stay text here; `odeml.options` checks them."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

ModelFile = Annotated[str, typer.Argument(metavar="MODEL", help="A model file.")]
DataFiles = Annotated[list[str], typer.Argument(metavar="DATA...", help="Tables, one for each experiment.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]

# name: (what the value looks like, help). A placeholder that ends in "..." may be given several times.
FLAGS = {
    "method": ("NAME", "penalty (the default)."),
    "solver": ("NAME", "auto (the default), ipopt or lm."),
    "start": ("START", "auto (the default), data, box, simulate, a table of states or a result folder."),
    "alpha": ("A,B...", "The weight of the data at each stage. Without it, odeml chooses all settings."),
    "dt": ("DT", "The step of the time grid."),
    "hermite": ("SLOPES", "The slopes in the Hermite interpolation: model (the default) or difference."),
    "bounds": ("KIND", "soft or hard."),
    "data_weight": ("[COLUMN=]V...", "The weight of the data, or of one column."),
    "model_weight": ("[STATE=]V...", "The weight of the equations, or of one."),
    "smooth_weight": ("[STATE=]V...", "The weight of the smoothness term."),
    "bound_weight": ("V", "The weight of soft bounds."),
    "set": ("NAME=V...", "Change a constant, a parameter's value or a state's first value."),
    "fix": ("NAME=V...", "Hold a parameter."),
    "observe": ("A,B...", "Use only these observables."),
    "time": ("COLUMN", "The time column. The default is t or time, else the first."),
    "group": ("COLUMN", "One experiment for each value of this column."),
    "input": ("FILE...", "Inputs on a time grid of their own."),
    "seed": ("N", "The seed of all random numbers (default 0)."),
    "jobs": ("N", "Use at most this many cores."),
    "time_limit": ("SECONDS", "Stop then, with the best fit so far."),
    "max_iterations": ("N", "The limit for each stage (default 500)."),
    "until": ("T", "The last time."),
    "times": ("T,T...", "The sampling times, instead of --until and --dt."),
    "transient": ("T", "Run this long before the first sample."),
    "noise": ("[COLUMN=]SD...", "The standard deviation of the noise."),
    "snr": ("DB", "The signal-to-noise ratio in decibels, instead of --noise."),
}

DATA_FLAGS = ("set", "observe", "time", "group", "input")
FIT_FLAGS = (
    *("solver", "start", "alpha", "dt", "hermite", "bounds"),
    *("data_weight", "model_weight", "smooth_weight", "bound_weight"),
    *("fix", *DATA_FLAGS, "seed", "jobs", "time_limit", "max_iterations"),
)


def with_flags(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags; it receives them in its `**options`, as None where they are not given."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(command)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for name in names:
            placeholder, help_text = FLAGS[name]
            kind: Any = list[str] | None if placeholder.endswith("...") else str | None
            flag = typer.Option("--" + name.replace("_", "-"), metavar=placeholder.removesuffix("..."), help=help_text)
            annotation = Annotated[kind, flag]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate
