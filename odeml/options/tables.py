"""The options that say how a table is read."""

from dataclasses import dataclass
from typing import Any

from odeml.options.converters import as_name, as_table, as_texts, one_of, several, whole_number
from odeml.options.group import Group, option

SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "weeks": 604800.0, "years": 31557600.0}


@dataclass(frozen=True)
class TableOptions(Group):
    time: str | None = option(as_name)
    input: Any = option(as_table, in_model=False)
    time_unit: str | None = option(one_of(*SECONDS_IN))
    date_order: str | None = option(one_of("dmy", "mdy"))
    decimal: str | None = option(one_of("point", "comma"))
    missing: tuple[str, ...] = option(as_texts, ())
    columns: tuple[str, ...] | None = option(several(as_name))
    long: tuple[str, ...] | None = option(several(as_name))
    sheet: str | None = option(as_name)
    encoding: str | None = option(as_name)
    table: int | None = option(whole_number(1))
    series: tuple[str, ...] | None = option(several(as_name))
    origin: str | None = option(lambda value: str(value).strip())
