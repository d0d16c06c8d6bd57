"""Dose rows, in the columns that NONMEM users have: AMT, RATE, II, ADDL, EVID, MDV, CMT and SS."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odeml.data.cells import is_value
from odeml.data.dataset import Doses, Experiment
from odeml.data.tables import Table
from odeml.errors import DataError, listing

Columns = dict[str, NDArray[Any]]

MOST_DOSES = 1_000_000
# What follows a sample at the same time in the table comes this share of the experiment's length later.
MOMENT = 1e-10


@dataclass(frozen=True)
class Dosing:
    """The `columns` that a model's doses read, and a function that gives each dose's `amounts` from them."""

    columns: Sequence[str] = ()
    amounts: Callable[[Mapping[str, NDArray[Any]]], list[Any]] = lambda _: []


def place_of(table: Table, name: str, declared: Collection[str]) -> int | None:
    """Find a column of this format, unless the model has a use of its own for it."""
    if name.casefold() in map(str.casefold, declared):
        return None
    return next((k for k, title in enumerate(table.header) if title.strip().upper() == name), None)


def has_this_format(table: Table, dosing: Dosing, declared: Collection[str]) -> bool:
    """Say whether the columns are meant as NONMEM's. For a model without doses, their names must leave no doubt."""
    places = [place for name in ("AMT", "EVID") if (place := place_of(table, name, declared)) is not None]
    is_clear = len(places) == 2 or any(table.header[place].strip().isupper() for place in places)
    numeric = all(table.is_missing(cell) or is_value(str(cell)) for place in places for cell in table.cells[place])
    return bool(dosing.columns) or (is_clear and numeric)


class DoseRows:
    """Which rows of a table `give` a dose, and which are `unmeasured`. The model reads `declared` for other ends."""

    def __init__(self, table: Table, dosing: Dosing, declared: Collection[str], has_doses: bool) -> None:
        """With `has_doses`, this is the table that the model's doses come from."""
        self._table, self._declared, self.used = table, declared, list[int]()
        self._zeros = np.zeros(len(table.cells[0]))
        self._applies = has_this_format(table, dosing, declared)
        amount, event = self._column("AMT"), self._column("EVID")
        if not dosing.columns and (amount != 0).all() and not event.any():
            amount = self._zeros  # in every row, it is a property of the experiment
        self.n_unused = 0 if dosing.columns else int((amount != 0).sum())
        self.is_dosing = bool(amount.any() or event.any() or has_doses)
        self._refuse(
            "EVID",
            (event != 0) & (event != 1) & (event != 2),
            "resets the system, which odeml cannot; start a new ID there",
        )
        self._refuse(
            "SS", (self._column("SS") != 0) & self.is_dosing, "asks for a steady state of dosing; use ADDL and II"
        )
        self.columns: Columns = {}
        self.give = np.zeros(len(amount), bool)
        if has_doses:
            self._read(dosing, amount, event)
        self.unmeasured = self.give | (amount != 0) | (event != 0) | (self._column("MDV") != 0)
        self._repeats, self._interval = (self._column(name) * self.give for name in ("ADDL", "II"))
        wrong = (self._repeats < 0) | (self._repeats % 1 > 0) | (self._repeats.cumsum() > MOST_DOSES)
        self._refuse("ADDL", wrong, f"is no whole number of further doses, up to {MOST_DOSES:,} in all")
        self._refuse("ADDL", (self._repeats > 0) & (self._interval <= 0), "needs a positive interval in the column II")

    def _column(self, name: str) -> NDArray[Any]:
        if not self._applies or (place := place_of(self._table, name, self._declared)) is None:
            return self._zeros
        self.used.append(place)
        if name == "CMT":  # which may hold names
            cells = [
                "" if self._table.is_missing(c) else str(c).strip().removesuffix(".0") for c in self._table.cells[place]
            ]
            return np.array(cells)
        return np.nan_to_num(self._table.numbers(place))

    def _refuse(self, name: str, wrong: NDArray[Any], why: str) -> None:
        if wrong.any():
            row, column = int(wrong.argmax()), place_of(self._table, name, ())
            assert column is not None
            cell = str(self._table.cells[column][row]).strip()
            raise DataError(f"{self._table.place(row, column)}: {name} = {cell} {why}")

    @np.errstate(all="ignore")
    def _read(self, dosing: Dosing, amount: NDArray[Any], event: NDArray[Any]) -> None:
        table = self._table
        places = {name: table.require(name, "the dose's column") for name in dosing.columns}
        cells = {name: table.numbers(place) for name, place in places.items()}
        self.columns = {name: np.nan_to_num(values) for name, values in cells.items()}
        self.used += places.values()
        is_filled = np.any([values != 0 for values in self.columns.values()], axis=0)
        self.give = is_filled & np.any([np.nan_to_num(a + self._zeros) != 0 for a in dosing.amounts(self.columns)], 0)
        read = {table.header[place].strip().upper() for place in places.values()}
        if "AMT" in read:
            self._refuse(
                "AMT", (amount != 0) & ~self.give, "is given by no dose of the model; is a cell of this row empty?"
            )
        if place_of(table, "EVID", self._declared) is not None:
            self._refuse("EVID", self.give & (event != 1), "is no dose, but the row has an amount")
        rate, compartment = self._column("RATE") * self.give, self._column("CMT")
        if "RATE" not in read:
            self._refuse("RATE", rate > 0, "is an infusion, but no dose has 'over AMT / RATE'")
        self._refuse("RATE", rate < 0, "leaves the rate to the model; drop the column, and write 'over' a parameter")
        if "CMT" not in read and len(dosed := np.unique(compartment[self.give])) > 1:
            why = f"is one of {listing(dosed.tolist())}, but no dose reads it; write += if(CMT == 1, AMT, 0)"
            self._refuse("CMT", self.give & (compartment == dosed[1]), why)

    def require_one_compartment(self, values: NDArray[Any], column: str) -> None:
        """Refuse a column that holds measurements of several compartments."""
        measured, compartment = ~np.isnan(values) & self.is_dosing, self._column("CMT")
        if not self.is_dosing:
            return
        measured &= compartment != ""
        if len(found := np.unique(compartment[measured])) > 1:
            why = f"differs from other rows of '{column}'; declare 'input CMT hold', and observe if(CMT == 1, ...)"
            self._refuse("CMT", measured & (compartment == found[1]), why)

    def _require_one_subject(self, times: NDArray[Any], rows: NDArray[Any]) -> None:
        """Refuse rows in which the clock starts again with a dose, since their doses would be added up."""
        own, given = times[rows], self.give[rows]
        latest_dose = np.maximum.accumulate(np.where(given, own, -np.inf))
        again = given[1:] & ~given[:-1] & (own[1:] < own[:-1]) & (own[1:] <= latest_dose[:-1])
        if again.any():
            raise DataError(
                f"{self._table.place(rows[1 + again.argmax()])}: the time starts again with a dose; give each subject "
                "an ID of its own, or name their column with --group"
            )

    def doses(self, times: NDArray[Any], rows: NDArray[Any]) -> Doses | None:
        """Give the doses among these rows, with their repeats still as the columns of `with_repeats`."""
        if not self.columns:
            return None
        self._require_one_subject(times, np.sort(rows))
        rows = rows[self.give[rows]]
        own = {" repeats": self._repeats[rows], " interval": self._interval[rows], " row": rows}
        return Doses(times[rows], {name: values[rows] for name, values in self.columns.items()} | own)


def has_durations(doses: Doses | None) -> bool:
    """Say whether the rows hold a length of time, or a rate, which are in the unit of the time."""
    columns = doses.columns.items() if doses else ()
    return any(name.upper() in (" INTERVAL", "RATE") and values.any() for name, values in columns)


def with_repeats(experiment: Experiment, sample_rows: NDArray[Any] | None) -> Experiment:
    """Write the repeats out, and part what happens at one time in the order of the table's rows, if they are given."""
    if (doses := experiment.doses) is None:
        return experiment
    columns = dict(doses.columns)
    counts, interval, rows = (columns.pop(" repeats") + 1).astype(int), columns.pop(" interval"), columns.pop(" row")
    source = np.repeat(np.arange(len(counts)), counts)
    times = doses.times[source] + interval[source] * (np.arange(len(source)) - (counts.cumsum() - counts)[source])
    order = np.lexsort((rows[source], times))
    source, times, samples = source[order], times[order], experiment.times.copy()
    if sample_rows is not None and len(times):
        everything = np.append(times, samples[np.isfinite(samples)])
        moment = MOMENT * max(np.ptp(everything), np.abs(everything).max() / 100) or MOMENT
        for time in np.intersect1d(times, samples):
            given, taken = times == time, experiment.times == time
            first, last = sample_rows[taken].min(), rows[source[given]].max()
            times[given] += moment * (rows[source[given]] > first)
            samples[taken] += moment * (sample_rows[taken] > last) * (last > first)
    return replace(experiment, times=samples, doses=Doses(times, {n: values[source] for n, values in columns.items()}))
