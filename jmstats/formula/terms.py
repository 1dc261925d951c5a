"""The right side of a formula as an ordered list of terms, by R's rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from jmstats.common import limits
from jmstats.errors import JointModelError
from jmstats.formula.syntax import Node, check_steps, parse, shortened

Term = tuple[int, ...]  # positions in Terms.variables, in the order typed

_RECURRENT = "pass recurrent= with the status of the event that recurs"
_FRAILTY = (
    "Frailty terms are not written in the formula. For a subject's frailty under recurrent events, "
    f"{_RECURRENT}. A frailty that several subjects share is not supported: use strata(), or "
    "cov_type='robust' with groups."
)
_REFUSED = {
    "cluster": "For clustered standard errors, fit with cov_type='robust' and "
    f"cov_kwds={{'groups': ...}}. For recurrent events, leave it out and {_RECURRENT}.",
    "tt": "tt() belongs in the survival formula, added as a term of its own with the whole product "
    "inside, as in `tt(sex:log(time))`.",
    **dict.fromkeys(("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"), _FRAILTY),
    "pspline": "Penalised terms are not supported. Use `ns(x, 4)` for a smooth effect.",
    "ridge": "Penalised terms are not supported. Add the variables as plain terms.",
    "strata": "strata() belongs in the survival formula, added as a term of its own and not in "
    "an interaction.",
    "offset": "offset() belongs in the survival formula or a marker's, added as a term of its own.",
    "Surv": "Surv() belongs on the left of the survival formula.",
}


@dataclass(frozen=True)
class Terms:
    """The variables in order of appearance, and the terms in order of degree."""

    variables: tuple[Node, ...]
    terms: tuple[Term, ...]
    intercept: bool


@lru_cache(maxsize=512)
def expand(rhs: str) -> Terms:
    """Multiply out `*`, `:`, `/`, `^` and `%in%`, and apply `-`, `0` and `1`."""
    expansion = _Expansion(rhs)
    terms = expansion.terms(parse(rhs), adding=True)
    return Terms(tuple(expansion.variables), tuple(sorted(terms, key=len)), expansion.intercept)


def summands(node: Node) -> list[tuple[bool, Node]]:
    """The operands of a chain of `+` and `-`, each with whether it is added."""
    found = []
    while node.is_operator("+", "-"):
        found.append((node.value == "+", node.args[-1]))
        if len(node.args) == 1:
            return found[::-1]
        node = node.args[0]
    return [(True, node), *found[::-1]]


class _Expansion:
    def __init__(self, rhs: str) -> None:
        self.rhs = shortened(rhs)
        self.variables: list[Node] = []
        self.positions: dict[tuple[Any, ...], int] = {}
        self.intercept = True
        self.crossings = 0  # the work done so far

    def refuse(self, node: Node, reason: str) -> JointModelError:
        return JointModelError(f"Cannot use `{shortened(node.text)}` in {self.rhs!r}. {reason}")

    def check(self, limit: limits.Limit, count: int) -> None:
        remedy = "Use fewer interactions: `(a + b + c)^2` gives those of pairs alone."
        limit.check(count, f"Multiplied out, {self.rhs!r} has at least", remedy)

    def terms(self, node: Node, adding: bool, depth: int = 0) -> list[Term]:
        check_steps(depth, node)
        node = node.ungrouped()
        if node.kind == "literal":
            if node.value not in (0, 1):
                raise self.refuse(
                    node,
                    "A constant is not a term. Put arithmetic inside I(), as in `I(x / 10)`, "
                    "and quote a column name with backticks.",
                )
            self.intercept = adding == bool(node.value)
            return []
        if node.is_operator("+", "-"):
            kept: dict[frozenset[int], Term] = {}
            for added, operand in summands(node):
                for term in self.terms(operand, adding == added, depth + 1):
                    if added:
                        kept.setdefault(frozenset(term), term)
                    else:
                        kept.pop(frozenset(term), None)
                self.check(limits.TERMS, len(kept))
            return list(kept.values())
        if node.is_operator("^"):
            return self.power(node, adding, depth)
        if node.is_operator("*", ":", "/", "%in%"):
            left, right = (self.terms(operand, adding, depth + 1) for operand in node.args)
            if not left or not right:
                raise self.refuse(node, f"Put arithmetic inside I(): `I({node.text})`.")
            if node.value == "%in%":
                return self.crossed(left, [_joined(right)])
            if node.value == "/":
                return self.crossed([_joined(left)], right, first=left)
            return self.crossed(left, right, first=left + right if node.value == "*" else [])
        return [(self.variable(node),)]

    def power(self, node: Node, adding: bool, depth: int) -> list[Term]:
        exponent = node.args[1].ungrouped().value
        if not isinstance(exponent, int | float) or not exponent >= 1 or exponent % 1 != 0:
            raise self.refuse(
                node,
                "Outside I(), `^` crosses terms and takes a whole number. For a power, write "
                f"`I({node.text})`.",
            )
        base = terms = self.terms(node.args[0], adding, depth + 1)
        for _ in range(min(int(exponent), len(base)) - 1):
            terms, before = self.crossed(base, terms), terms
            if terms == before:
                break
        return terms

    def crossed(
        self, left: list[Term], right: list[Term], first: Sequence[Term] = ()
    ) -> list[Term]:
        """`first`, then each term of `left` with each of `right`, without repeats."""
        self.crossings += len(first) + len(left) * len(right)
        self.check(limits.CROSSINGS, self.crossings)
        kept: dict[int, Term] = {}  # by a bit for each variable
        for term in first:
            kept.setdefault(_bits(term), term)
        others = [(_bits(term), term) for term in right]
        for term in left:
            own = _bits(term)
            for bits, other in others:
                if own | bits not in kept:
                    kept[own | bits] = _joined([term, other])
            self.check(limits.TERMS, len(kept))
        return list(kept.values())

    def variable(self, node: Node) -> int:
        if node.is_operator("|", "||"):
            raise self.refuse(
                node,
                "Random effects go in `random=`, as in random='~ time | id'. For a logical "
                "or, write `I(a | b)`.",
            )
        if node.is_operator("~"):
            raise self.refuse(node, "A formula has only one `~`.")
        if node.kind == "name" and node.text == ".":
            raise self.refuse(node, "`.` for all other columns is not supported: list them.")
        if node.kind == "call" and node.value in _REFUSED:
            raise self.refuse(node, _REFUSED[node.value])
        position = self.positions.setdefault(node.identity(), len(self.variables))
        if position == len(self.variables):
            self.variables.append(node)
        return position


def _joined(terms: list[Term]) -> Term:
    return tuple(dict.fromkeys(v for term in terms for v in term))


def _bits(term: Term) -> int:
    return sum(1 << v for v in term)
