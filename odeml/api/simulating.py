"""The public function `simulate`.

It stands apart from `fitting.py`, since it has no need of Pyomo, which is slow to load.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from odeml.data.dataset import Experiment
from odeml.data.reading import read_conditions
from odeml.dynamics.simulation import run_simulation
from odeml.errors import OptionError, listing
from odeml.formats.loading import loaded
from odeml.language import Model, configure
from odeml.options.fitting import SimulateOptions
from odeml.problem.task import wanted_columns
from odeml.report.folders import PathLike, require_apart, write_table


def simulation_options(model: Model, options: dict[str, Any]) -> SimulateOptions:
    """Return the keywords over the model's `simulation` block."""
    defaults = dict(model.simulation)
    if options.get("noise") is not None and options.get("snr") is not None:
        raise OptionError("give either 'noise' or 'snr', not both")
    for given, replaced in ("noise", "snr"), ("snr", "noise"), ("until", "times"), ("dt", "times"):
        if options.get(given) is not None:
            defaults.pop(replaced, None)
    return SimulateOptions.combine(defaults, options)


def simulation_conditions(model: Model, options: SimulateOptions) -> Experiment | None:
    """Read the inputs and the doses."""
    wanted = replace(wanted_columns(model), measured=(), extras=(), labels={})
    if not (needed := [*wanted.inputs, *wanted.dosing.columns, *wanted.dates]):
        return None
    if options.tables.input is None:
        what = "the input" if wanted.inputs else "the doses in" if model.doses else "a clock for"
        raise OptionError(f"the model needs {what} {listing(needed)}: give a table of it with the option 'input'")
    return read_conditions(options.tables.input, wanted, options.tables)


def simulate(
    model: Model | PathLike, *, output: PathLike | None = None, truth: PathLike | bool | None = None, **options: Any
) -> Any:
    """Simulate noisy data: a DataFrame with the time `t`, the observables and the inputs, and a row for each dose.

    A model that observes nothing gives its states. `output` and `truth` are files to write the data and
    the true states to; `truth=True` returns the pair (data, true states). The other options are those of
    `odeml simulate`.
    """
    model = (source := loaded(model)).model
    chosen = simulation_options(model, source.with_conditions(options))
    inputs = chosen.tables.input
    require_apart([output, truth], [source.path, *(inputs if isinstance(inputs, list | tuple) else [inputs])])
    model = configure(model, chosen).observing_something()
    simulation = run_simulation(model, chosen, conditions := simulation_conditions(model, chosen))
    data = pd.DataFrame({"time" if "t" in simulation.data else "t": simulation.times, **simulation.data})
    if conditions and conditions.doses:
        given = pd.DataFrame({data.columns[0]: conditions.doses.times, **conditions.doses.columns})
        data = pd.concat([given, data])[[*data.columns, *given.columns[1:]]]
        data = data.sort_values(data.columns[0], kind="stable", ignore_index=True)
    states = pd.DataFrame({"t": simulation.times, **simulation.states})
    if output is not None:
        write_table(data, output)
    if truth is not None and not isinstance(truth, bool):
        write_table(states, truth)
    return (data, states) if truth is True else data
