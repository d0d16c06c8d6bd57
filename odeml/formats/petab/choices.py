"""What differs from one experiment or measurement to the next, as a formula and the columns that it reads."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

from odeml.formats.formula import Formula, call
from odeml.formats.network import Network, Quantity

# A table cannot hold a larger number.
LARGEST_CELL = 1e150


@dataclass
class Choices:
    """`columns` has each input's values, by experiment or by measurement. No input may have one of the `titles`.

    `changes` has what an input is before a steady start.
    """

    network: Network
    titles: Collection[str]
    columns: dict[str, Mapping[Hashable, float]] = field(default_factory=dict)
    changes: dict[str, Formula] = field(default_factory=dict)

    def _input(self, name: str, values: Mapping[Hashable, float], earlier: Mapping[Hashable, float]) -> str:
        if name not in self.network.quantities:
            self.network.add(Quantity(name, "", "the table of conditions", "parameter", given=True))
        self.columns[name] = values
        if earlier and earlier != values:
            self.changes[name] = self.among(f"{name}_before", earlier)
        return name

    def _fresh(self, stem: str) -> str:
        while (name := self.network.fresh(stem)) in self.titles:
            pass
        return name

    def among(
        self,
        stem: str,
        values: Mapping[Hashable, Formula],
        earlier: Mapping[Hashable, Formula] | None = None,
        is_own_name: bool = False,
    ) -> Formula:
        """Give a formula that has these values, and the `earlier` ones before a steady start.

        Numbers become an input, which is called `stem` if that `is_own_name`. Among formulas, `pick` chooses.
        """
        sides = values, earlier or {}
        if len(distinct := list(dict.fromkeys(value for side in sides for value in side.values()))) == 1:
            return distinct[0]
        numbers = [value for value in distinct if isinstance(value, float) and abs(value) < LARGEST_CELL]
        options = [value for value in distinct if len(numbers) < 2 or value not in numbers]
        if len(numbers) > 1:
            is_own_name &= not options and stem not in self.titles
            name = stem if is_own_name else self._fresh(f"{stem}_value" if options else stem)
            cells = (
                {k: v if isinstance(v, float) and abs(v) < LARGEST_CELL else 0.0 for k, v in side.items()}
                for side in sides
            )
            options.append(self._input(name, *cells))
        if len(options) == 1:
            return options[0]
        places = {option: float(k) for k, option in enumerate(options, 1)}
        cells = ({key: places.get(value, float(len(options))) for key, value in side.items()} for side in sides)
        return call("pick", self._input(self._fresh(f"{stem}_choice"), *cells), *options)
