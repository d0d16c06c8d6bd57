"""What `odeml check` prints."""

import math
from typing import TYPE_CHECKING

from odeml.errors import listing
from odeml.language.expressions import names_in
from odeml.language.model import Model, Parameter
from odeml.report.text import table

if TYPE_CHECKING:
    from odeml.data.dataset import Dataset


def _parameter_row(parameter: Parameter) -> list[str]:
    bounded = math.isfinite(parameter.lower) or math.isfinite(parameter.upper)
    notes = [
        f"= {parameter.start:g}" if parameter.start is not None else "",
        f"in [{parameter.lower:g}, {parameter.upper:g}]" * bounded,
        "log" * parameter.log,
        "per experiment" * parameter.per_experiment,
        f"per {parameter.per}" if parameter.per else "",
        f"~ {parameter.prior}" if parameter.prior else "",
        f"drift {parameter.drift:g}" if parameter.drift else "",
    ]
    return [f"  {parameter.name}", " ".join(filter(None, notes))]


def describe_model(model: Model) -> str:
    seen = set(names_in("state", *(observable.expression for observable in model.observables)))
    kind = "an iterated map" if model.is_map else "delay equations" if model.delays else "differential equations"
    further = {
        "algebraic": [state.name for state in model.states if state.algebraic],
        "events": [f"{len(model.events)}"] * bool(model.events),
        "doses into": [dose.state for dose in model.doses],
        "start": ["steady"] * bool(model.steady),
    }
    rows = [
        [f"states ({len(model.states)})", listing(model.state_names)],
        ["hidden", listing(name for name in model.state_names if name not in seen)],
        [f"observables ({len(model.observables)})", listing(model.columns)],
        ["inputs", listing(signal.name for signal in model.inputs if signal.date is None)],
        *([title, listing(names)] for title, names in further.items() if names),
        ["constants", listing(f"{name} = {value:g}" for name, value in model.constants.items())],
        [f"parameters ({len(model.parameters)})", ""],
        *map(_parameter_row, model.parameters),
    ]
    return f"model {model.name}: {kind}, no errors\n{table(rows, n_left=2)}"


def describe_data(model: Model, dataset: "Dataset") -> str:
    import numpy as np

    times = np.concatenate([experiment.as_written(experiment.times) for experiment in dataset.experiments])
    rows = [
        ["column", "role", ""],
        [dataset.time_label, "time", f"{len(times)} rows, {times.min():g} to {times.max():g}"],
    ]
    for name in model.columns:
        values = [value for value in dataset.column(name).tolist() if not math.isnan(value)]
        missing = f", {len(times) - len(values)} missing" * (len(values) < len(times))
        n_censored = int((dataset.sides(name) != 0).sum())
        censored = f", {n_censored} censored" * (n_censored > 0)
        rows.append(
            [name, "observable", f"{len(values)} values, {min(values):g} to {max(values):g}{missing}{censored}"]
        )
    n_doses = sum(len(experiment.doses.times) for experiment in dataset.experiments if experiment.doses)
    rows += [[name, "dose", f"{n_doses} doses, with repeats"] for name in model.dose_columns]
    for signal in (signal for signal in model.inputs if signal.date is None):
        between = "held" if signal.hold else "linear between samples"
        rows.append([signal.name, "input", "read row by row" if signal.name in model.read_by_row else between])
    for name in dataset.experiments[0].labels:
        rows.append(
            [name, "labels", listing(dict.fromkeys(label for e in dataset.experiments for label in e.labels[name]))]
        )
    rows += [[name, "guess", ""] for name in dataset.experiments[0].extras]
    rows += [[name, "not used", ""] for name in dataset.ignored]
    names = listing(experiment.name for experiment in dataset.experiments)
    return f"experiments ({len(dataset.experiments)}): {names}\n{table(rows, n_left=3)}" + "".join(
        f"\n{note}" for note in dataset.notes
    )


def how_read(dataset: "Dataset") -> str:
    """Say in a line or two what was made of the tables."""
    n, times = len(dataset.experiments), dataset.times
    columns = listing(map(dataset.label, dataset.experiments[0].measured), 6)
    where = f" in {n} experiments ({listing((e.name for e in dataset.experiments), 4)})" * (n > 1)
    unit = f" {dataset.time_unit}" if dataset.time_unit else ""
    span = f"{times.min():g} to {times.max():g}{unit}"
    first = f"data: {dataset.n_values} values of {columns}{where}; the time is '{dataset.time_name}', {span}"
    unused = [f"not used: {listing(dataset.ignored, 6)}"] * bool(dataset.ignored)
    rest = "; ".join([*unused, *(note.partition("; --")[0] for note in dataset.notes[:8])])
    return first + f"\n      {rest}" * bool(rest)
