"""A fit in PEtab's own tables: the parameters with their estimates, and the simulations."""

import csv
import io
import math
from collections.abc import Mapping

from odeml.basics.vectorized import Array
from odeml.formats.formula import number_text
from odeml.formats.petab.translation import Translation


def _table_text(rows: list[dict[str, str]]) -> str:
    titles = list(dict.fromkeys(title for row in rows for title in row))
    writer = csv.DictWriter(text := io.StringIO(), titles, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def petab_tables(translation: Translation, values: Mapping[str, float], solved: Mapping[str, Array]) -> dict[str, str]:
    """Give the text of each file. `solved` has the model's value in each row of the plain table, by column."""
    parameters, simulations = [], []
    for row in translation.problem.rows["parameter"]:
        name = translation.names[row.id("parameterId")]
        parameters.append(row.cells | ({"nominalValue": number_text(values[name])} if name in values else {}))
    for measurement, place in translation.rows.items():
        value = solved[name][place] if (name := measurement.observable.id) in solved else math.nan
        cells = measurement.row.cells | {"measurement": number_text(value)}
        simulations.append({"simulation" if title == "measurement" else title: cell for title, cell in cells.items()})
    return {"parameters.tsv": _table_text(parameters), "simulations.tsv": _table_text(simulations)}
