"""The rows of the parameter table as `param` and `const` lines."""

import math

from odeml.formats.formula import number_text
from odeml.formats.network import Quantity
from odeml.formats.petab.tables import Row
from odeml.formats.writing import Writer

# By PEtab's name: ours, and the number of arguments.
_PRIORS = {
    **{name: (name, 2) for name in ("uniform", "normal", "laplace", "gamma")},
    **{name: (name, 1) for name in ("exponential", "rayleigh")},
    **dict.fromkeys(("logNormal", "log-normal"), ("lognormal", 2)),
    **dict.fromkeys(("logLaplace", "log-laplace"), ("loglaplace", 2)),
    **{f"parameterScale{name.title()}": (name, 2) for name in ("uniform", "normal", "laplace")},
    "log-uniform": ("loguniform", 2),
    "cauchy": ("student", 2),
    "chisquare": ("gamma", 1),
}
_PRIOR_COLUMNS = {1: ("objectivePriorType", "objectivePriorParameters"), 2: ("priorDistribution", "priorParameters")}
# Version 2 has no scales. There a parameter is on the log scale if its bounds are positive and at least this far apart.
WIDE_BOUNDS = 100


def is_estimated(row: Row) -> bool:
    if (word := row.need("estimate").lower()) not in ("0", "1", "0.0", "1.0", "true", "false"):
        raise row.error(f"'estimate' is {word[:60]!r}, expected 1, 0, true or false")
    return word[0] in "1t"


def has_prior(row: Row, version: int) -> bool:
    return any(map(row.get, _PRIOR_COLUMNS[version]))


def _prior(row: Row, version: int, scale: str, lower: float, upper: float) -> tuple[str, float, float]:
    """Give the prior as it is written after the bounds, and the bounds that it leaves."""
    kind_column, values_column = _PRIOR_COLUMNS[version]
    kind = row.one_of(kind_column, _PRIORS, "parameterScaleUniform" if version == 1 else "uniform")
    (name, n_arguments), is_scaled = _PRIORS[kind], kind.startswith("parameterScale") and scale != "lin"
    if not row.get(values_column) and name == "uniform":
        return (
            f" ~ uniform({number_text(lower)}, {number_text(upper)})" * (version > 1 and upper - lower < math.inf),
            lower,
            upper,
        )
    if len(values := row.numbers(values_column)) != n_arguments or not all(map(math.isfinite, values)):
        raise row.error(f"the prior '{kind}' takes {n_arguments} finite numbers, parted by ';'")
    if name.endswith("uniform"):
        low, high = (
            math.exp(min(v * math.log(10 if scale == "log10" else math.e), 700)) if is_scaled else v for v in values
        )
        lower, upper = max(lower, low), min(upper, high)
        if is_scaled:
            return "", lower, upper  # it is flat on the scale of the fit
    values = {"cauchy": [*values, 1.0], "chisquare": [values[0] / 2, 2.0]}.get(kind, values)
    return f" ~ {name}({', '.join(map(number_text, values))})" + f" on {scale}" * is_scaled, lower, upper


def write_parameter(writer: Writer, quantity: Quantity, row: Row, version: int, has_priors: bool) -> str | None:
    """Write one row. Give the setting that holds its nominal value, if that cannot be its start."""
    document, name = writer.document, writer.document.name(quantity.id)
    if not is_estimated(row) or row.number("lowerBound") == row.number("upperBound"):
        value = row.number("nominalValue", row.number("lowerBound") if is_estimated(row) else None)
        document.add("Constants", f"const {name} = {writer.text(value)}", quantity)
        return None
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    usual = "log10" if version > 1 and 0 < WIDE_BOUNDS * lower <= upper else "lin"
    scale, prior = row.one_of("parameterScale", ("lin", "log", "log10"), usual), ""
    if has_prior(row, version) or (has_priors and version > 1):
        prior, lower, upper = _prior(row, version, scale, lower, upper)
    nominal = row.number("nominalValue") if row.get("nominalValue") else None
    is_start = nominal is not None and lower <= nominal <= upper and (nominal > 0 or scale == "lin")
    start = f" = {number_text(nominal or 0.0)}" * is_start
    bounds = f" in [{number_text(lower)}, {number_text(upper)}]" * (math.isfinite(lower) or math.isfinite(upper))
    document.add("Parameters", f"param {name}{start}{bounds}{' log' * (scale != 'lin')}{prior}", quantity)
    if row.get("initializationPriorParameters"):
        stated = f"{row.get('initializationPriorType')} {row.get('initializationPriorParameters')}"
        document.add("Parameters", "", quantity, f"the search draws {name} from its bounds, and not from {stated}")
    return None if is_start or nominal is None else f"set {name} = {number_text(nominal)}"
