"""A model's equations typeset as MathML, which browsers and notebooks show without any script.

It works on the statements as they were written, so that a loop over 80 states stays one line.
"""

from html import escape

from odeml.basics.functions import FUNCTIONS
from odeml.language.parser import Node, parse_chunk
from odeml.language.source import Source

_SPELT = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_GREEK = dict(zip(_SPELT.split(), "αβγδεζηθκλμνξπρστφχψω"))
_SIGNS = {"-": "−", "*": "⋅", "<=": "≤", ">=": "≥", "==": "="}
_SUMS, _PRODUCTS = ("expr", "signed"), ("expr", "signed", "term", "power")


def _tag(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(parts)}</{name}>"


def _row(*parts: str) -> str:
    return _tag("mrow", *parts)


def _sign(text: str) -> str:
    return _tag("mo", escape(_SIGNS.get(text, text)))


def _words(text: str) -> str:
    return _tag("mtext", escape(text).replace(" ", "\u00a0"))


def _fenced(inner: str) -> str:
    return _row(_sign("("), inner, _sign(")"))


def _name(text: str) -> str:
    stem = text.rstrip("0123456789")
    stem, suffix = (
        text.split("_", 1) if "_" in text.strip("_") and len(text.split("_")[0]) == 1 else (stem, text[len(stem) :])
    )
    letter = _tag("mi", escape(_GREEK.get(stem, stem)))
    return _tag("msub", letter, _tag("mn" if suffix.isdigit() else "mi", escape(suffix))) if suffix else letter


def _grouped(node: Node, weaker: tuple[str, ...]) -> str:
    return _fenced(_math(node)) if node.kind in weaker else _math(node)


def _term(node: Node) -> str:
    """Typeset a * b / c as one fraction."""
    above, below = [node.parts[0]], list[Node]()
    for operator, factor in zip(node.parts[1::2], node.parts[2::2]):
        (above if operator.text == "*" else below).append(factor)

    def product(factors: list[Node]) -> str:
        parts = [
            _math(f) if len(factors) == 1 or (k == 0 and f.kind == "signed") else _grouped(f, _SUMS)
            for k, f in enumerate(factors)
        ]
        return _row(_sign("*").join(parts))

    return _tag("mfrac", product(above), product(below)) if below else product(above)


def _range(loop: Node) -> str:
    name, (first, last, step) = loop.parts[0], loop.parts[1].parts
    steps = [_words(" in steps of "), _math(step)] if step else []
    return _row(_name(name.text), _sign("="), _math(first), _sign("…"), _math(last), *steps)


def _call(node: Node) -> str:
    callee, *arguments = node.parts
    name, inner = callee.parts[0].text, [_math(argument) for argument in arguments]
    if name == "sqrt":
        return _tag("msqrt", *inner)
    if name == "abs":
        return _row(_sign("|"), *inner, _sign("|"))
    return _row(_words(name) if name in FUNCTIONS else _math(callee), _fenced(_sign(",").join(inner)))


def _math(node: Node) -> str:
    parts = node.parts
    match node.kind:
        case "number":
            return _tag("mn", parts[0].text)
        case "text":
            return _words(parts[0].text[1:-1])
        case "reference":
            return _tag("msub", _name(parts[0].text), _math(parts[1])) if parts[1] else _name(parts[0].text)
        case "primed":
            return _tag("msup", _math(parts[0]), _sign("\u2032" * len(parts[1:])))
        case "both" | "either":
            joint = _words(" and " if node.kind == "both" else " or ")
            return _row(joint.join(_grouped(part, ("either",)) for part in parts))
        case "negation":
            return _row(_words("not "), _fenced(_math(parts[0])))
        case "assignment":
            return _row(_math(parts[0]), _sign(parts[1].text), _math(parts[2]))
        case "jointly":
            return _words("jointly")
        case "provided":
            return _row(_words(" if "), _math(parts[0]))
        case "change":
            return _row(_math(parts[0]), _sign("="), _math(parts[1]))
        case "after" | "over":
            return _row(_words(f" {node.kind} "), _math(parts[0]))
        case "side":
            return _row(_sign("+").join(map(_math, parts[::2])) or _sign("∅"))
        case "species":
            return _row(*(_tag("mn", number.text) for number in parts[:1] if number), _math(parts[1]))
        case "signed":
            return _row(_sign(parts[0].text), _grouped(parts[1], _SUMS))
        case "expr" | "comparison":
            rest = (
                _sign(sign.text) + _grouped(part, _SUMS * (node.kind == "expr"))
                for sign, part in zip(parts[1::2], parts[2::2])
            )
            return _row(_math(parts[0]), *rest)
        case "term":
            return _term(node)
        case "power":
            return _tag("msup", _grouped(parts[0], _PRODUCTS), _math(parts[1]))
        case "comprehension":
            return _row(*(_tag("munder", _sign("∑"), _range(loop)) for loop in parts[2:]), _grouped(parts[1], _SUMS))
    return _call(node)


def _event_sides(body: Node) -> tuple[str, str] | None:
    """Give the two cells of a statement that is no equation."""
    parts, comma = body.parts, _words(",  ")
    match body.kind:
        case "state" if volumes := [part.parts[0] for part in parts if part.kind == "volume"]:
            names = comma.join(_name(item.word) for item in parts[0].parts)
            return _row(names), _words(" gain and lose by reactions per ") + _math(volumes[0])
        case "at" | "when":
            return _row(_words(f"{body.kind} "), _math(parts[0])), _sign(":") + comma.join(map(_math, parts[1:]))
        case "dose":
            return _row(_words("dose "), _math(parts[0])), _sign("+=") + "".join(map(_math, filter(None, parts[2:])))
        case "steady":
            provided, changes = ([_math(p) for p in parts if p.kind == kind] for kind in ("provided", "change"))
            return _words("start steady"), "".join(provided) + _words(" with ") * bool(changes) + comma.join(changes)
        case "reaction":
            return _math(parts[0]), _sign("→") + _math(parts[1]) + _words("  at the rate ") + _math(parts[2])
    return None


def _sides(body: Node) -> tuple[str, str] | None:
    if body.kind == "algebraic":
        return _tag("mn", "0"), _math(body.parts[1])
    if body.kind not in ("derivative", "next", "initial", "history", "let", "derive", "observe"):
        return None
    target, value = _math(body.parts[0]), body.parts[-1]
    if body.kind == "observe":
        _, written, noise = body.parts
        remark = [_words(f", with {noise.parts[0].text} noise ")] if noise else []
        if noise and noise.parts[1:]:
            remark.append(_fenced(_sign(",").join(map(_math, noise.parts[1:]))))
        return _row(_words("measured "), target), _row(_math(written or body.parts[0]), *remark)
    d = '<mi mathvariant="normal">d</mi>'
    if body.kind == "derivative":
        state, *primes = body.parts[0].parts
        above, below = (_tag("msup", x, _tag("mn", str(len(primes)))) if primes[1:] else x for x in (d, _name("t")))
        target = _tag("mfrac", _row(above, _math(state)), _row(d, below))
    left = {
        "next": _row(_words("next "), target),
        "initial": _row(target, _fenced(_math(body.parts[1]))),
        "history": _row(_words("past "), target),
    }
    return left.get(body.kind, target), _math(value)


def equations_html(text: str) -> str:
    """Return a table with a row for each equation, definition and observable of a model that has no errors."""
    rows = []
    for body, loops in (parse_chunk(chunk).parts for chunk in Source(text, "").chunks() if chunk.block is None):
        equation = _sides(body)
        if sides := (equation[0], _sign("=") + equation[1]) if equation else _event_sides(body):
            ranges = "".join(_words(",   ") + _range(loop) for loop in loops.parts)
            left, right = (f'<math displaystyle="true">{side}</math>' for side in (sides[0], sides[1] + ranges))
            rows.append(f'<tr><td style="text-align: right">{left}</td><td style="text-align: left">{right}</td></tr>')
    return f'<table class="equations">{"".join(rows)}</table>'


def model_html(name: str, text: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>model {escape(name)}</b>{equations_html(text)}</div>'
