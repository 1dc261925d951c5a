"""The four kinds of formula, each split into its parts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from jmstats.errors import JointModelError
from jmstats.formula.surv import surv_arguments
from jmstats.formula.syntax import Node, parse
from jmstats.formula.terms import expand, summands


@dataclass(frozen=True)
class MarkerFormula:
    """`response ~ rhs + offset(...)`. The response may be the first of cbind() or censored()."""

    text: str
    response: str
    rhs: str
    offsets: tuple[str, ...] = ()
    beside: tuple[tuple[str, str], ...] = ()  # its "failures", or a "lower" or "upper" limit

    @property
    def left_texts(self) -> list[str]:
        return [self.response, *(text for _, text in self.beside)]

    @property
    def known(self) -> tuple[str, ...]:
        """What comes with each measurement."""
        if not self.beside:
            return ()
        return ("trials",) if self.beside[0][0] == "failures" else ("lower", "upper")


@dataclass(frozen=True)
class RandomFormula:
    """`~ rhs | group`, or `~ rhs || group` for uncorrelated effects."""

    text: str
    rhs: str
    group: str  # a column's name, without backticks
    diagonal: bool


@dataclass(frozen=True)
class SurvivalFormula:
    """`Surv([entry,] time, status) ~ rhs + strata(...) + offset(...) + tt(...)`, as texts."""

    text: str
    entry: str | None
    time: str  # of an interval, its left end
    upper: str | None  # its right end
    status: str | None  # None under type='interval2'
    censoring: str  # "right", or R's type: "left", "interval" or "interval2"
    rhs: str
    strata: tuple[str, ...]
    offsets: tuple[str, ...]
    timed: tuple[str, ...] = ()  # what is inside each tt()

    @property
    def is_inexact(self) -> bool:
        """Whether an event may be left- or interval-censored."""
        return self.censoring != "right"

    @property
    def times(self) -> list[str]:
        """The arguments of Surv() that are times."""
        return [text for text in (self.entry, self.time, self.upper) if text is not None]


def parse_marker(text: str) -> MarkerFormula:
    """Split a marker's formula."""
    left, right = _sides(text)
    if left is None:
        raise JointModelError(
            f"The marker formula {text!r} has no response. Write it as 'y ~ time + sex'."
        )
    if left.is_call("Surv"):
        raise JointModelError(
            f"The marker formula {text!r} has a Surv() response. Are `long_formula` and "
            "`surv_formula` swapped?"
        )
    specials: list[Node] = []
    rhs = _without_specials(right, specials, "offset") or "1"
    expand(rhs)
    offsets = _distinct([_offset_argument(call) for call in specials])
    if (call := left.ungrouped()).is_call("cbind"):
        if len(call.args) != 2:
            raise several_responses(text)
        return MarkerFormula(
            text, call.args[0].text, rhs, offsets, (("failures", call.args[1].text),)
        )
    if call.is_call("censored"):
        response, *limits = _censored_arguments(call)
        return MarkerFormula(text, response[1], rhs, offsets, tuple(limits))
    if any(node.is_call("censored") for node in call.walk()):
        raise JointModelError(
            f"In {text!r}, censored() must be the whole of the left side. Transform the value and "
            "its limit alike, as in censored(log(y), lower=log(0.5))."
        )
    return MarkerFormula(text, left.text, rhs, offsets)


def several_responses(text: str) -> JointModelError:
    return JointModelError(
        f"The marker formula {text!r} has several responses. Give a list of formulas, one for each "
        "marker. For cbind(successes, failures), pass family='binomial'."
    )


def _censored_arguments(call: Node) -> list[tuple[str, str]]:
    """The value and then its limits, each with its role."""
    roles, pairs = ("y", "lower", "upper"), list(zip(call.keywords, call.args, strict=True))
    given = {keyword: node.text for keyword, node in pairs if keyword}
    unnamed = [node.text for keyword, node in pairs if not keyword]
    given |= zip([role for role in roles if role not in given], unnamed, strict=False)
    if len(given) != len(pairs) or not {"y"} < given.keys() <= set(roles):
        raise JointModelError(
            f"`{call.text}` must have the value and one or both limits, as in "
            "censored(y, lower=0.5) or censored(y, lower=0.5, upper=limit)."
        )
    return [(role, given[role]) for role in roles if role in given]


def _offset_argument(call: Node) -> Node:
    if len(call.args) != 1:
        raise JointModelError(f"`{call.text}` must have one argument, as in `offset(log(x))`.")
    return call.args[0]


def _timed_argument(call: Node) -> Node:
    if len(call.args) != 1:
        raise JointModelError(f"`{call.text}` must have one argument, as in `tt(sex:log(time))`.")
    return call.args[0]


def carried_names(texts: Iterable[str]) -> tuple[str, ...]:
    """The variables that some right sides use within locf(), and nowhere else."""
    nodes = [node for text in texts for node in parse(text).walk()]
    marked = {inner for node in nodes if node.is_call("locf") for inner in node.walk()}
    plain = {node.value for node in nodes if node.kind == "name" and node not in marked}
    names = (node.value for node in nodes if node.kind == "name")
    return tuple(name for name in dict.fromkeys(names) if name not in plain)


def parse_variance(text: str) -> str:
    """The right side of the one-sided formula of the log residual variance."""
    left, right = _sides(text)
    if left is not None:
        raise JointModelError(
            f"The variance formula {text!r} must have nothing left of `~`. Write '~ {right.text}'."
        )
    expand(right.text)
    return right.text


def parse_random(text: str) -> RandomFormula:
    """Split `~ t | id`, `(t | id)` or `~ t || id`."""
    left, right = _sides(text)
    bar = right.ungrouped()
    if sum(operand.ungrouped().is_operator("|", "||") for _, operand in summands(bar)) > 1:
        raise JointModelError(
            f"random={text!r} has several bars, but crossed or nested groups are not supported. "
            "Use one bar and the subject's id; '~ time || id' gives uncorrelated effects."
        )
    if left is not None or not bar.is_operator("|", "||"):
        raise JointModelError(
            f"random={text!r} must be the random effects, a bar and the subject's id, as in "
            "'~ 1 | id' or '~ time | id'."
            + (" For pdDiag, write '~ time || id'." if "pdDiag" in text else "")
        )
    effects, group = bar.args[0], bar.args[1].ungrouped()
    if group.is_call("factor", "as.factor", "C") and len(group.args) == 1:
        group = group.args[0]
    if group.is_operator("/", ":", "%in%", "+", "*") or effects.is_operator("|", "||"):
        kind = "crossed" if group.is_operator("+", "*") else "nested"
        raise JointModelError(
            f"random={text!r} has {kind} groups, which are not supported. Group by the subject "
            "alone, with an id that no two subjects share; for centres or families, fit with "
            "cov_type='robust' and cov_kwds={'groups': ...}."
        )
    if group.kind != "name":
        raise JointModelError(
            f"In random={text!r}, `{group.text}` must be the name of the subject's id column."
        )
    terms = expand(effects.text)
    if not terms.terms and not terms.intercept:
        raise JointModelError(
            f"random={text!r} has no random effect. For an intercept, write '~ 1 | {group.text}'."
        )
    return RandomFormula(text, effects.text, group.value, bar.value == "||")


def parse_survival(text: str) -> SurvivalFormula:
    """Split a survival formula, and take strata(), offset() and tt() out of its right side."""
    left, right = _sides(text)
    if left is None or not (surv := left.ungrouped()).is_call("Surv"):
        raise JointModelError(
            f"The survival formula {text!r} must start with Surv(), as in "
            "'Surv(time, status) ~ age' or 'Surv(entry, exit, status) ~ 1'. For competing risks, "
            "the status has 0 for censored and a code for each cause. For an event between two "
            "visits, write Surv(left, right, type='interval2')."
        )
    arguments = surv_arguments(surv)
    specials: list[Node] = []
    rhs = _without_specials(right, specials, "strata", "offset", "tt") or "1"
    expand(rhs)
    strata: list[Node] = []
    offsets: list[Node] = []
    timed: list[Node] = []
    for call in specials:
        if call.value == "strata":
            strata += _strata_arguments(call)
        elif call.value == "tt":
            timed.append(_timed_argument(call))
        else:
            offsets.append(_offset_argument(call))
    return SurvivalFormula(text, *arguments, rhs, *map(_distinct, (strata, offsets, timed)))


def _sides(text: str) -> tuple[Node | None, Node]:
    tree = parse(text)
    if not tree.is_operator("~"):
        return None, tree
    if tree.args[0].is_operator("~"):
        raise JointModelError(f"The formula {text!r} must have only one `~`.")
    return (tree.args[0] if len(tree.args) == 2 else None), tree.args[-1]


def _distinct(nodes: list[Node]) -> tuple[str, ...]:
    return tuple({node.identity(): node.text for node in nodes}.values())


def _without_specials(node: Node, specials: list[Node], *names: str) -> str:
    """The text of a sum less its added calls of some `names`, which join `specials`."""
    if not any(inner.is_call(*names) for inner in node.walk()):
        return node.text
    if node.is_call(*names):
        specials.append(node)
        return ""
    if node.kind == "group":
        inner = _without_specials(node.args[0], specials, *names)
        return inner and f"({inner})"
    if not node.is_operator("+", "-"):
        return node.text
    pieces = []
    for added, operand in summands(node):
        if text := _without_specials(operand, specials, *names) if added else operand.text:
            pieces.append(f"{'+' if added else '-'} {text}")
    return " ".join(pieces).removeprefix("+ ")


def _strata_arguments(call: Node) -> list[Node]:
    variables = []
    for keyword, argument in zip(call.keywords, call.args, strict=True):
        if keyword == "na.group" and argument.text not in ("FALSE", "False", "F"):
            raise JointModelError(
                f"In `{call.text}`, `na.group` is not supported. Give the missing values a label."
            )
        if keyword not in ("na.group", "shortlabel", "sep"):
            variables.append(argument)
    if not variables:
        raise JointModelError(f"`{call.text}` needs a variable, as in `strata(centre)`.")
    return variables
