"""Statements to syntax trees. Names are not looked up here."""

import hashlib
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from io import BytesIO
from itertools import accumulate
from pathlib import Path
from typing import Any

import lark
from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from odeml.errors import suggestion
from odeml.language.source import KEYWORDS, LATER_WORDS, Chunk, Mistake
from odeml.runtime.cache import read, store

MAX_NESTING = 60
LONGEST_ADVISED = 500

_USUAL_RULES, _LATER_RULES = ("statement", "setting"), ("later", "chemical")
_DESCRIPTIONS = {"NAME": "a name", "NUMBER": "a number", "STRING": "a quoted name", "$END": "the end of the line"}
_DESCRIPTIONS |= {"_AFTER": "'after'", "_OVER": "'over'", "_WITH": "'with'", "_IF": "'if'", "_ON": "'on'"}
_DESCRIPTIONS |= {"_JOINTLY": "'jointly'"}
_OPERATORS = {"PLUS", "MINUS", "STAR", "SLASH", "_POWER", "QUOTE", "_AND", "_OR"}
# The tokens that are parts of a node. The others only punctuate it.
_MEANINGFUL = {"NAME", "NUMBER", "STRING", "QUOTE", "ADD", "PLUS", "MINUS", "STAR", "SLASH", "COMPARE"}
_MEANINGFUL_IN = {"assignment": {"EQUAL", "ADD"}, "species": {"NUMBER"}}
_WRAPPERS = {"assigned", "size", "index", "stride", "bracketed"}
_NAME = r"[^\W\d]\w*(?:\[[^\]\n]*\])?"
_LEIBNIZ = re.compile(rf"\s*d\s*(?:\(?\s*({_NAME})\s*\)?\s*/\s*dt|/\s*dt\s*\(?\s*({_NAME})[\s)]*(?<=[\s)]))(?=\s*=)")
_TWO_WORDS = re.compile(r"\s*(\w+)\s+\w")
_BRACKETS = re.compile(r"[()\[\]]")
_QUOTED = re.compile(r'"[^"\n]*"')
_DATE = re.compile(r"(?<![\w.])(19|20)\d\d-(0[1-9]|1[0-2])-[0-3]\d(?![\w.])")
_LATER = re.compile(r"\s*((at|when)\b[^:]*:|(at|when|dose|start)\s+[\w\".]|0(\.0*)?\s*=(?!=))")
_FOREIGN_SIGNS = {"<->": "write each direction as a reaction of its own", "-=": "write += with a negative amount"}
_SIDES = re.compile(r"\s*([^=<>~]*?)\s*=(?!=)\s*([^=]*?)\s*")
_FACTOR_OF_DERIVATIVE = re.compile(rf"(.+?)\s*\*\s*({_NAME}'+)")


@dataclass(eq=False, slots=True)  # not frozen, since that makes each four times as slow to build
class Node:
    """A rule of the grammar with its `parts`, or a token with its `text`, and where it stands."""

    kind: str
    start: int
    end: int
    parts: tuple[Any, ...] = ()
    text: str = ""

    def mistake(self, message: str) -> Mistake:
        return Mistake(message, self.start, self.end)

    @property
    def word(self) -> str:
        """Give the first token, such as the name in `x[i]'`."""
        for part in self.parts:
            if part:
                return str(part.word)
        return self.text


@cache
def _lark(starts: tuple[str, ...]) -> Lark:
    """Give the tables for these rules. Building them takes as long as a small fit, so they are kept between runs."""
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    # With all its tokens a rule shows where it stands. Lark's `propagate_positions` would double the time.
    options: dict[str, Any] = {"parser": "lalr", "start": list(starts), "keep_all_tokens": True}
    key = hashlib.sha256(repr([grammar, options, lark.__version__, sys.version]).encode()).hexdigest()
    name = f"grammar-{key[:24]}.bin"
    tables = read(name)
    if tables is not None:
        return Lark.load(BytesIO(tables))
    parser = Lark(grammar, **options)
    saved = BytesIO()
    parser.save(saved)
    store(name, saved.getvalue())
    return parser


def parse_chunk(chunk: Chunk) -> Node:
    if chunk.block is None and (leibniz := _LEIBNIZ.match(chunk.text)):
        name, (first, last) = leibniz[1] or leibniz[2], leibniz.span(1 if leibniz[1] else 2)
        chunk = replace(chunk, text=" " * first + name + "'".ljust(leibniz.end() - last) + chunk.text[leibniz.end() :])
    brackets = _BRACKETS.findall(chunk.text)
    if len(brackets) > MAX_NESTING:
        depth = max(accumulate(1 if bracket in "([" else -1 for bracket in brackets))
        if depth > MAX_NESTING:
            message = f"these brackets are nested {depth} deep; the limit is {MAX_NESTING}"
            raise Mistake(message, chunk.offset, chunk.offset + len(chunk.text))
    code = _QUOTED.sub(lambda quoted: '"' * len(quoted[0]), chunk.text)
    if date := _DATE.search(code):
        message = f'this would be a subtraction; for the date write "{date[0]}", in quotes'
        raise Mistake(message, chunk.offset + date.start(), chunk.offset + date.end())
    for sign, advice in _FOREIGN_SIGNS.items():
        if (place := code.find(sign)) >= 0:
            raise Mistake(f"found '{sign}'; {advice}", chunk.offset + place, chunk.offset + place + len(sign))
    rule = "chemical" if "->" in code else "later" if _LATER.match(code) else "statement"
    rule = rule if chunk.block is None else "setting"
    try:
        tree = _lark(_USUAL_RULES if rule in _USUAL_RULES else _LATER_RULES).parse(chunk.text, start=rule)
    except UnexpectedCharacters as error:
        start = chunk.offset + (error.pos_in_stream or 0)
        problem = "a quote that is never closed" if error.char == '"' else f"{error.char!r}, which has no meaning here"
        problem += "; write a power with ^" * (error.char in "⁰¹²³⁴⁵⁶⁷⁸⁹")
        raise Mistake(f"found {problem}", start, start + 1) from None
    except UnexpectedToken as error:
        raise _unexpected(chunk, error) from None
    return _convert(tree, chunk.offset, 0)


def _convert(tree: Tree[Token], offset: int, depth: int) -> Node:
    kind = str(tree.data)
    meaningful = _MEANINGFUL_IN.get(kind, _MEANINGFUL)
    if depth > MAX_NESTING:
        raise _too_deep(tree, offset)
    parts: list[Node | None] = []
    # Where each child that holds any text starts and ends.
    edges: list[int] = []
    children: list[Any] = tree.children
    for child in children:
        if child is None:
            parts.append(None)
        elif type(child) is Tree:
            is_wrapper = child.data in _WRAPPERS
            node = _convert(child, offset, depth + (not is_wrapper))
            parts.append(node.parts[0] if is_wrapper else node)
            if node.end > node.start:
                edges += node.start, node.end
        else:
            edges += offset + child.start_pos, offset + child.end_pos
            if child.type in meaningful:
                parts.append(Node(child.type, edges[-2], edges[-1], (), child.value))
    return Node(kind, edges[0], edges[-1], tuple(parts)) if edges else Node(kind, offset, offset, tuple(parts))


def _too_deep(tree: Tree[Token], offset: int) -> Mistake:
    tokens: list[Any] = [part for inner in tree.iter_subtrees() for part in inner.children if isinstance(part, Token)]
    start = offset + min((token.start_pos for token in tokens), default=0)
    end = offset + max((token.end_pos for token in tokens), default=0)
    return Mistake(f"this expression is nested more than {MAX_NESTING} deep", start, end)


def _unexpected(chunk: Chunk, error: UnexpectedToken) -> Mistake:
    token = error.token
    first = _TWO_WORDS.match(chunk.text)
    if chunk.block is None and first and token.start_pos == first.end() - 1 and first[1] not in KEYWORDS + LATER_WORDS:
        message = f"found '{first[1]}', expected a statement{suggestion(first[1], KEYWORDS + LATER_WORDS)}"
        return Mistake(message, chunk.offset + first.start(1), chunk.offset + first.end(1))
    accepted = set(error.accepts or error.expected)
    start, end, found = token.start_pos or 0, token.end_pos or 0, f"'{token}'"
    if token.type == "$END":
        start, end, found = end, end + 1, _DESCRIPTIONS["$END"]
    message = f"found {found}, expected {_describe(accepted)}"
    if chunk.block is None and (advice := _equation_advice(chunk.text, start)):
        message = advice
    elif "QUOTE" in accepted and "STAR" not in accepted and "ADD" not in accepted and token.type == "EQUAL":
        message = "found '=', expected \"'\" or '(': write x' = for a derivative, x(0) = for a value, or let x ="
    elif token.type == "NAME":
        message += suggestion(str(token), (name.lower() for name in accepted if _spelling(name).isalpha()))
    return Mistake(message, chunk.offset + start, chunk.offset + end)


def _equation_advice(text: str, failed_at: int) -> str | None:
    """Say how to write an equation whose left side is a formula."""
    sides = _SIDES.fullmatch(text) if len(text) < LONGEST_ADVISED else None
    if not sides or failed_at >= sides.end(1) or _TWO_WORDS.match(text) or not set(sides[1]) & set("+-*/^"):
        return None
    left, right = sides.groups()
    if (product := _FACTOR_OF_DERIVATIVE.fullmatch(left)) and not set(product[1]) & set("+-'"):
        factor = product[1] if product[1].isidentifier() else f"({product[1]})"
        return f"a derivative stands alone on the left: write {product[2]} = ({right}) / {factor}"
    if "'" in left:
        return "a derivative stands alone on the left: solve this equation for the highest one"
    return f"an algebraic equation has 0 on the left: write 0 = {left} - ({right})"


def _spelling(terminal: str) -> str:
    return _DESCRIPTIONS.get(terminal) or _lark(_USUAL_RULES + _LATER_RULES).get_terminal(terminal).pattern.value


def _describe(terminals: Iterable[str]) -> str:
    names = set(terminals)
    if "NUMBER" in names:
        return "an expression"
    if "PARAM" in names:
        return "a statement"
    words = []
    if "STAR" in names:
        names -= _OPERATORS | {"LPAR", "LSQB", "COMPARE"}
        words.append("an operator")
    words += sorted(_DESCRIPTIONS.get(name) or repr(_spelling(name)) for name in names)
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
