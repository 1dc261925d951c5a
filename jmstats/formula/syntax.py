"""Formula text to a tree, with R's precedence. Nothing here evaluates anything."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

from jmstats.common import limits
from jmstats.errors import JointModelError
from jmstats.formula.advice import EQUIVALENTS

_TOKEN = re.compile(
    r"""\s+|\#[^\n]*
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)
    |(?:(?:base|stats|splines|survival|dplyr|MASS):::?)?(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |(?P<quoted>`[^`]+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%(?:in|nin|notin|like|between|[/*o>])?%|\|>
    |\*\*|//|<-|::|[<>=!]=|&&|\|\||[-+*/^:~|&!<>=%(),$\[\]{}])""",
    re.VERBOSE,
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {
    "~": 1,
    **dict.fromkeys(("|", "||"), 2),
    **dict.fromkeys(("&", "&&"), 3),
    **dict.fromkeys(COMPARISONS, 5),
    **dict.fromkeys(("+", "-"), 6),
    **dict.fromkeys(("*", "/", "//", "%"), 7),
    **dict.fromkeys(("%in%", "%%", "%/%"), 8),
    ":": 9,
    **dict.fromkeys(("^", "**"), 11),
}
_PREFIX_BINDING = {"~": 1, "!": 4, "+": 10, "-": 10}
_R_SPELLING = {"**": "^", "//": "%/%", "%": "%%"}
_LITERALS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True"), True),
    **dict.fromkeys(("FALSE", "False"), False),
    **dict.fromkeys(("NULL", "None"), None),
    **dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), math.nan),
    "Inf": math.inf,
}
# pandas' `x.mean()` is read as R's `mean(x)`, so that its value is remembered too.
_METHODS = {"mean": "mean", "median": "median", "std": "sd", "min": "min", "max": "max"}
_NOT_UNDERSTOOD = {
    "$": "Name the column alone, as in `age` for `data$age`.",
    "[": "Indexing is not supported, as R counts from 1 and Python from 0. Use a plain variable.",
    "<-": "`<-` assigns in R. To compare with a negative number, write `x < -1`.",
    **dict.fromkeys(("%nin%", "%notin%"), "Write `!(x %in% c(1, 2))`."),
    **dict.fromkeys(("%>%", "|>"), "Write the calls inside each other, as in `scale(log(x))`."),
    "%between%": "Write `between(x, 1, 2)`.",
    "%like%": "Compute the column beforehand, with data['g'].str.contains.",
    "=": "To compare, write `==`.",
}
_OWN_FUNCTION = "Pass a Python function through `context=`."
_SHORTEN = "Use fewer terms, and compute long expressions as columns beforehand."


@dataclass(frozen=True, eq=False)
class Node:
    """A literal, a name, a call, an operator or a parenthesised group."""

    kind: str  # "literal", "name", "call", "operator" or "group"
    value: Any  # the literal, the name, the function's name or the operator's symbol
    text: str  # as typed
    args: tuple[Node, ...] = ()
    keywords: tuple[str | None, ...] = ()  # of a call, one for each argument
    height: int = field(init=False)  # the longest chain of nodes below it

    def __post_init__(self) -> None:
        object.__setattr__(self, "height", max((a.height + 1 for a in self.args), default=0))

    @property
    def label(self) -> str:
        """As a parameter's name shows it."""
        return str(self.value) if self.kind == "name" else " ".join(self.text.splitlines())

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    def ungrouped(self) -> Node:
        return self.args[0].ungrouped() if self.kind == "group" else self

    def walk(self) -> Iterator[Node]:
        """This node and all below it, in reading order."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.args))

    def values(self, kind: str) -> list[Any]:
        """The distinct names, or literals, in reading order."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == kind))

    def identity(self) -> tuple[Any, ...]:
        """Equal for two nodes that differ only in spacing and quotes."""
        check_steps(self.height, self)
        return (self.kind, repr(self.value), self.keywords, *(a.identity() for a in self.args))


def check_steps(count: int, node: Node) -> None:
    """Refuse a chain of operations that could exhaust the interpreter's stack."""
    limits.STEPS.check(count, f"`{shortened(node.text)}` has at least", limits.PRECOMPUTE)


def shortened(text: str) -> str:
    """A formula as a message quotes it."""
    return text if len(text) <= 300 else f"{text[:200]} ... {text[-60:]}"


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.title = f"The formula {shortened(source)!r} has"
        limits.CHARACTERS.check(len(source), self.title, _SHORTEN)
        self.tokens: list[_Token] = []
        self.position = self.depth = start = 0
        while start < len(source):
            match = _TOKEN.match(source, start)
            if match is None:
                found = source[start]
                self.fail(
                    f"The quote {found} is not closed."
                    if found in "'\"`"
                    else f"The character {found!r} is not understood. Put a column name that "
                    "holds it in backticks."
                )
            if match.lastgroup:
                self.tokens.append(_Token(match.lastgroup, match[match.lastgroup], *match.span()))
            start = match.end()
        self.tokens += [_Token("end", "", start, start)] * 2

    def fail(self, problem: str) -> NoReturn:
        raise JointModelError(f"Cannot read the formula {shortened(self.source)!r}. {problem}")

    def unexpected(self) -> NoReturn:
        token = self.next
        if token.kind == "end":
            self.fail("It ends too early: a term or a closing bracket is missing.")
        hint = _NOT_UNDERSTOOD.get(token.text, "")
        if token.text == "::":
            hint = EQUIVALENTS.get(self.tokens[self.position + 1].text, "")
            hint = f"Other R packages are not available. {hint or _OWN_FUNCTION}"
        if token.kind != "symbol":
            hint = (
                "Join terms with `+`, and put a name that holds spaces or starts with a digit "
                "in backticks."
            )
        self.fail(f"`{token.text}` is unexpected at character {token.start + 1}. {hint}".strip())

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def accept(self, symbol: str) -> bool:
        found = self.next.text == symbol
        self.position += found
        return found

    def since(self, start: int) -> str:
        return self.source[start : self.tokens[self.position - 1].end]

    def expression(self, floor: int = 0) -> Node:
        self.depth += 1
        if self.depth > limits.BRACKETS.most:
            self.fail(f"It is nested more than {limits.BRACKETS.most} deep, the limit. {_SHORTEN}")
        start = self.next.start
        left = self.operand()
        while (binding := _BINDING.get(self.next.text, 0)) > floor:
            symbol = _R_SPELLING.get(self.next.text, self.next.text)
            if symbol in COMPARISONS and left.is_operator(*COMPARISONS):
                self.fail("Comparisons cannot be chained: write `a < x & x < b`.")
            self.position += 1
            right = self.expression(binding - 1 if symbol == "^" else binding)
            left = Node("operator", symbol, self.since(start), (left, right))
            # Each node holds its text, so a chain takes memory as the square of its length.
            limits.OPERANDS.check(left.height, f"{self.title} at least", _SHORTEN)
        self.depth -= 1
        return left

    def operand(self) -> Node:
        kind, text, start, _ = self.next
        if kind == "end" or (kind == "symbol" and text not in (*_PREFIX_BINDING, *"([{")):
            self.unexpected()
        self.position += 1
        if kind == "number":
            digits = text.rstrip("L")
            whole = digits.isdigit() and len(digits) < 20 and int(digits) < 2**63
            return Node("literal", int(digits) if whole else float(digits), text)
        if kind == "string":
            return Node("literal", _unescaped(text[1:-1]), text)
        if kind == "name" and text in _LITERALS:
            return Node("literal", _LITERALS[text], text)
        if kind != "symbol":
            name = text.strip("`")
            return self.call(name, start) if self.accept("(") else Node("name", name, text)
        if text in _PREFIX_BINDING:
            inner = self.expression(_PREFIX_BINDING[text])
            return Node("operator", text, self.since(start), (inner,))
        args, keywords = self.arguments({"(": ")", "[": "]", "{": "}"}[text])
        if any(keywords) or not (args or text == "["):
            self.fail(f"`{self.since(start)}` is not an expression. To compare, write `==`.")
        if text == "(" and len(args) == 1:
            return Node("group", None, self.since(start), args)
        # Python's lists and tuples are R's c(...), and formulaic's {...} is I(...).
        return Node(
            "call", "base::I" if text == "{" else "base::c", self.since(start), args, keywords
        )

    def call(self, name: str, start: int) -> Node:
        args, keywords = self.arguments(")")
        text = self.since(start)
        if name == "Q" and len(args) == 1 and isinstance(args[0].value, str) and not args[0].args:
            return Node("name", args[0].value, text)
        owner, _, method = name.rpartition(".")
        if owner and method in _METHODS and not args:
            column = Node("name", owner, owner)
            return Node("call", f"base::{_METHODS[method]}", text, (column,), (None,))
        return Node("call", name, text, args, keywords)

    def arguments(self, closer: str) -> tuple[tuple[Node, ...], tuple[str | None, ...]]:
        args: list[Node] = []
        keywords: list[str | None] = []
        while not self.accept(closer):
            named = self.next.kind != "symbol" and self.tokens[self.position + 1].text == "="
            keywords.append(self.next.text.strip("`'\"") if named else None)
            self.position += 2 * named
            args.append(self.expression())
            if not self.accept(",") and self.next.text != closer:
                self.unexpected()
        return tuple(args), tuple(keywords)


def _unescaped(text: str) -> str:
    def character(match: re.Match[str]) -> str:
        code = match[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else {"n": "\n", "t": "\t"}.get(code, code)

    return re.sub(r"\\(u[0-9a-fA-F]{4}|.)", character, text)


def parse(text: str) -> Node:
    """The tree of a formula, of one side of it, or of an expression."""
    if not isinstance(text, str):
        raise JointModelError(f"A formula must be a string, not {type(text).__name__}.")
    return _parse(text)


@lru_cache(maxsize=1024)
def _parse(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression()
    if parser.next.kind != "end":
        parser.unexpected()
    return node


def names_used(text: str) -> tuple[str, ...]:
    """The variable names (not the called names) in a text, in order of first use."""
    return _names(parse(text), "name")


def names_called(text: str) -> tuple[str, ...]:
    """The names of the functions that a text calls."""
    return _names(parse(text), "call")


@lru_cache(maxsize=1024)
def _names(tree: Node, kind: str) -> tuple[str, ...]:
    contrasts = {contrast_argument(node) for node in tree.walk()}
    return tuple(
        dict.fromkeys(n.value for n in tree.walk() if n.kind == kind and n not in contrasts)
    )


def contrast_argument(node: Node) -> Node | None:
    """In `C(x, contr.sum)`, the argument that names a coding rather than a variable."""
    if not node.is_call("C"):
        return None
    for keyword, argument in zip(node.keywords[1:], node.args[1:], strict=True):
        if keyword in (None, "contr", "contrast", "contrasts"):
            return argument
    return None
