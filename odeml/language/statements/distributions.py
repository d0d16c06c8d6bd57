"""What follows `~`: a noise or a prior."""

from collections.abc import Mapping
from typing import TypeVar

from odeml.errors import listing, suggestion
from odeml.language.expressions import Expression, Number, names_in
from odeml.language.parser import Node
from odeml.language.scope import Context, Scope
from odeml.likelihood import NOISES, PRIORS
from odeml.likelihood.distribution import Distribution, Noise
from odeml.likelihood.log_scale import BASES, OnLogScale
from odeml.likelihood.prior import LEAST_LOG_MASS, Prior
from odeml.likelihood.uniform import Uniform

Law = TypeVar("Law", bound=Distribution)
# What other tools call them.
_OTHER_NAMES = {
    "gaussian": "normal",
    "t": "student",
    "student_t": "student",
    "nbinom": "negbin",
    "negative_binomial": "negbin",
}


def _named(node: Node, known: Mapping[str, Law], n_implied: int) -> tuple[Law, list[tuple[str, Node]]]:
    """Look the distribution up, and pair each written argument with its name."""
    word, *written = (part for part in node.parts if part.kind != "scale")
    if word.text not in known:
        hint = suggestion(_OTHER_NAMES.get(word.text.lower(), word.text) + " ", known)
        raise word.mistake(f"found '{word.text}', expected one of {listing(known)}{hint}")
    names = known[word.text].arguments[n_implied:]
    if len(written) != len(names):
        form = f"{word.text}({', '.join(names)})" if names else word.text
        mean = "; the observable is its mean" * (n_implied and len(written) > len(names))
        raise node.mistake(f"expected ~ {form}{mean}")
    return known[word.text], list(zip(names, written))


def _require_positive(name: str, node: Node, value: float) -> None:
    if value <= 0 and not name.startswith("mean"):
        raise node.mistake(f"expected a positive {'standard deviation' if name == 'sd' else name}, found {value:g}")


def read_noise(node: Node, scope: Scope, context: Context) -> tuple[Noise, tuple[Expression, ...]]:
    noise, written = _named(node, NOISES, 1)
    if node.parts[-1].kind == "scale":
        raise node.parts[-1].mistake("only a prior can be 'on' a scale; use lognormal, log10normal or loglaplace")
    arguments = tuple(scope.expression(part, context) for _, part in written)
    for k, ((name, part), argument) in enumerate(zip(written, arguments)):
        if isinstance(argument, Number):
            _require_positive(name, part, argument.value)
        fractional = isinstance(argument, Number) and not argument.value.is_integer()
        if k == noise.trials and (fractional or names_in("state", argument) or names_in("parameter", argument)):
            raise part.mistake("expected a whole number of trials, or an input that holds it")
    return noise, arguments


def read_prior(node: Node, scope: Scope, context: Context, lower: float, upper: float) -> Prior:
    distribution, written = _named(node, PRIORS, 0)
    values = tuple(scope.number(part, context) for _, part in written)
    for (name, part), value in zip(written, values):
        if name not in ("low", "high") or distribution.least_value == 0:
            _require_positive(name, part, value)
    if (scale := node.parts[-1]).kind == "scale":
        if scale.word not in BASES or distribution.least_value == 0 or isinstance(distribution, Uniform):
            raise scale.mistake("expected 'on log' or 'on log10', after normal, laplace or student")
        distribution = OnLogScale(distribution, scale.word)
    if isinstance(distribution, Uniform) and not (values[0] <= lower and upper <= values[1]):
        raise node.mistake(f"expected bounds within those of the prior, as in 'in [{values[0]:g}, {values[1]:g}]'")
    prior = Prior(distribution, values, max(lower, distribution.least_value), upper)
    try:
        _ = prior.arguments
    except OverflowError:
        raise written[0][1].mistake(f"expected the logarithm of the median, found {values[0]:g}") from None
    try:
        has_mass = prior.lower < upper and prior.log_mass > LEAST_LOG_MASS
    except ArithmeticError:
        has_mass = False
    if not has_mass:
        raise node.mistake(f"this prior has no mass within the bounds [{lower:g}, {upper:g}]")
    return prior
