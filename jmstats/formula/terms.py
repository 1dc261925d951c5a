"""The right side of a formula as an ordered list of terms, by R's rules."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from jmstats.errors import JointModelError
from jmstats.formula.limits import MAX_COLUMNS
from jmstats.formula.syntax import Node, parse

Term = tuple[int, ...]  # positions in Terms.variables, in the order typed

_RIDGE = "Penalised terms are not supported. Use `ns(x, df)` for a smooth effect."
_FRAILTY = "Frailty terms are not supported. The subject's random effects come from `random=`."
_REFUSED = {
    "cluster": "For clustered standard errors, fit with cov_type='robust' and "
    "cov_kwds={'groups': ...}.",
    "tt": "Time-transformed covariates are not supported. Use start-stop rows, "
    "`Surv(start, stop, status)`.",
    **dict.fromkeys(("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"), _FRAILTY),
    **dict.fromkeys(("pspline", "ridge"), _RIDGE),
    "strata": "strata() belongs in the survival formula, added as a term of its own and not in "
    "an interaction.",
    "offset": "offset() belongs in the survival formula, added as a term of its own. For a "
    "marker, subtract it from the response: `I(y - x) ~ ...`.",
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
        self.rhs = rhs
        self.variables: list[Node] = []
        self.positions: dict[tuple[Any, ...], int] = {}
        self.intercept = True

    def refuse(self, node: Node, reason: str) -> JointModelError:
        return JointModelError(f"Cannot use `{node.text}` in {self.rhs!r}. {reason}")

    def terms(self, node: Node, adding: bool) -> list[Term]:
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
                for term in self.terms(operand, adding == added):
                    if added:
                        kept.setdefault(frozenset(term), term)
                    else:
                        kept.pop(frozenset(term), None)
            return list(kept.values())
        if node.is_operator("^"):
            return self.power(node, adding)
        if node.is_operator("*", ":", "/", "%in%"):
            left, right = (self.terms(operand, adding) for operand in node.args)
            if not left or not right:
                raise self.refuse(node, f"Put arithmetic inside I(): `I({node.text})`.")
            if node.value == "%in%":
                return _product(left, ":", [tuple(dict.fromkeys(v for t in right for v in t))])
            return _product(left, node.value, right)
        return [(self.variable(node),)]

    def power(self, node: Node, adding: bool) -> list[Term]:
        exponent = node.args[1].ungrouped().value
        if not isinstance(exponent, int | float) or not exponent >= 1 or exponent % 1 != 0:
            raise self.refuse(
                node,
                "Outside I(), `^` crosses terms and takes a whole number. For a power, write "
                f"`I({node.text})`.",
            )
        base = terms = self.terms(node.args[0], adding)
        for _ in range(min(int(exponent), len(base)) - 1):
            terms = _product(base, ":", terms)
        return terms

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


def _product(left: list[Term], symbol: str, right: list[Term]) -> list[Term]:
    """formulaic's term algebra, on stand-in names so that it never reads R code."""
    if len(left) * len(right) > 5 * MAX_COLUMNS:
        raise JointModelError(
            f"The formula crosses {len(left):,} terms with {len(right):,}, and a design may "
            f"have {MAX_COLUMNS:,} columns. Use fewer interactions."
        )
    # Imported here because it takes a quarter of a second, and a plain sum does not need it.
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    def written(terms: list[Term]) -> str:
        return "(" + " + ".join(":".join(f"v{v}" for v in term) for term in terms) + ")"

    product: Any = Formula(
        f"{written(left)} {symbol} {written(right)}",
        _parser=DefaultFormulaParser(include_intercept=False),
        _ordering="none",
    )
    return [tuple(int(factor.expr[1:]) for factor in term.factors) for term in product]
