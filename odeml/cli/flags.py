"""The flags that commands share. Their values stay text here; `odeml.options` checks them."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from odeml.options.method_table import METHODS

ModelFile = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, an SBML file, or a PEtab problem.")]
DataFiles = Annotated[
    list[str] | None,
    typer.Argument(metavar="DATA...", help="Tables, one for each experiment; none for a PEtab problem."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
ResultFolder = Annotated[str, typer.Argument(metavar="RESULT_DIR", help="A folder from `odeml fit -o`.")]
Folder = Annotated[str | None, typer.Option("--output", "-o", metavar="DIR", help="Save the result here.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]

# name: (what the value looks like, help). A placeholder that ends in "..." may be given several times.
FLAGS = {
    "method": ("NAME", f"{', '.join(METHODS)}. The default is penalty."),
    "solver": ("NAME", "auto (the default), ipopt or lm."),
    "start": ("START", "auto (the default), data, filter, box, simulate, a table of states or a result folder."),
    "alpha": ("A,B...", "The weight of the data at each stage, or `segments`. Without it, odeml chooses all settings."),
    "grid": ("KIND", "even (the default with --alpha or --dt) or radau."),
    "mesh": ("KIND", "steps: the elements of the Radau grid are the integrator's steps."),
    "dt": ("DT", "The step of the time grid."),
    "hermite": ("SLOPES", "The slopes in the Hermite interpolation: model (the default) or difference."),
    "bounds": ("KIND", "soft or hard."),
    "data_weight": ("[COLUMN=]V...", "The weight of the data, or of one column."),
    "model_weight": ("[STATE=]V...", "The weight of the equations, or of one."),
    "smooth_weight": ("[STATE=]V...", "The weight of the smoothness term."),
    "history_weight": ("[STATE=]V...", "How smooth an estimated past must be."),
    "segments": ("N", "Pieces that share the parameters but need not join."),
    "nodes": ("N", "Shooting nodes in each segment."),
    "sweeps": ("N", "A filter's passes through the data. The default is as many as it needs."),
    "members": ("N", "The size of an ensemble (default 400)."),
    "process_noise": ("[STATE=]SD...", "A filter's process noise, per square root of time."),
    "starts": ("N", "Fit from this many starts, and list the distinct minima."),
    "scheduler": ("ADDRESS", "Run the fits on this Dask scheduler."),
    "time_unit": ("UNIT", "For dates and clock times: seconds, minutes, hours, days, weeks or years."),
    "date_order": ("ORDER", "dmy or mdy, for dates such as 01/02/2024."),
    "decimal": ("MARK", "point or comma, for numbers such as 1,234."),
    "missing": ("TEXT...", "A cell that stands for a missing value, such as -999."),
    "columns": ("A,B...", "The names of the columns, for a table without a header."),
    "long": ("NAME,VALUE", "In long format, the column of the names and that of the values."),
    "sheet": ("NAME", "The sheet of a spreadsheet."),
    "table": ("N", "Which of several tables in a file or sheet, counted from 1."),
    "series": ("A,B...", "Columns that are experiments of the one observable, such as wells. * stands for any text."),
    "origin": ("MOMENT", "For dates and clock times, where time 0 is: first (the first row), 0, a date or a time."),
    "encoding": ("NAME", "The encoding of a text file, such as cp1251."),
    "methods": ("A,B...", "The methods to compare (default penalty,constrained)."),
    "truth": ("FILE", "A table of the true states."),
    "holdout": ("FRACTION", "Leave this share of the data out, at its end, and predict it."),
    "parameters": ("A,B...", "The parameters to vary."),
    "draws": ("N", "The draws in each chain (default 1000)."),
    "chains": ("N", "The number of chains (default 4)."),
    "bands": ("SOURCE", "Add bands: covariance (the fit's) or draws (those of `odeml sample`)."),
    "since": ("T", "Start at this time of the fit, instead of its end."),
    "level": ("P", "The confidence level (default 0.95)."),
    "ranges": ("NAME=LOW:HIGH...", "The range of a parameter. The default is four standard errors each way."),
    "points": ("N", "The number of points: along each axis, or on the attractor."),
    "size": ("N", "Rank all sets of this many states, or of those given with --observe."),
    "delays": ("T,T...", "The delay times to try."),
    "dimension": ("N", "The number of delay coordinates. The default is two more than the unknowns."),
    "ways": ("A,B...", "How to guess: box (the default if the states have bounds), solution, tube or auto."),
    "trajectories": ("N", "The number of true trajectories (default 3)."),
    "guesses": ("N", "The number of guesses for each (default 10)."),
    "limits": ("CRITERION=V...", "The largest error that is a success: of states, parameters, data or prediction."),
    "diagram": ("A,B", "Instead, a convergence diagram over the starts of these two parameters."),
    "radius": ("R", "The diagram's radius, in relative deviations from the truth (default 1.5)."),
    "bound_weight": ("V", "The weight of soft bounds."),
    "set": ("NAME=V...", "Change a constant, a parameter's value or a state's first value."),
    "fix": ("NAME=V...", "Hold a parameter."),
    "observe": ("A,B...", "Use only these observables."),
    "time": (
        "COLUMN",
        "The time column, or its parts, as in day,hour. The default is t or time, else a likely one, else the first.",
    ),
    "group": ("COLUMN", "One experiment for each value of this column."),
    "input": ("FILE...", "Inputs on a time grid of their own."),
    "seed": ("N", "The seed of all random numbers (default 0)."),
    "jobs": ("N", "Use at most this many cores."),
    "time_limit": ("SECONDS", "Stop then, with the best fit so far."),
    "max_iterations": ("N", "The limit for each stage (default 500)."),
    "until": ("T", "The last time."),
    "times": ("T,T...", "The sampling times, instead of --until and --dt."),
    "show": ("A,B...", "Add columns, without noise, for these states, `let` names, parameters or constants."),
    "transient": ("T", "Run this long before the first sample."),
    "noise": ("[COLUMN=]SD...", "The standard deviation of the noise."),
    "snr": ("DB", "The signal-to-noise ratio in decibels, instead of --noise."),
}

TABLE_FLAGS = (
    *("time", "input", "time_unit", "origin", "date_order", "decimal", "missing"),
    *("columns", "long", "series", "sheet", "table", "encoding"),
)
DATA_FLAGS = ("set", "observe", "group", *TABLE_FLAGS)
METHOD_FLAGS = (
    *("solver", "alpha", "grid", "mesh", "hermite", "bounds"),
    *("data_weight", "model_weight", "smooth_weight", "history_weight", "bound_weight"),
    *("segments", "nodes", "sweeps", "members", "process_noise", "fix", "seed", "jobs", "time_limit", "max_iterations"),
)
FIT_FLAGS = ("start", "dt", *METHOD_FLAGS, *DATA_FLAGS)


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
