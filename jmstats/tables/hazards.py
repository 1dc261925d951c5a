"""Evaluate the right-hand side of a survival formula: covariates, offsets and strata."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmstats.cohort.rank import find_dependence
from jmstats.cohort.rows import HazardRows
from jmstats.common.arrays import Bools, Floats, Ints
from jmstats.common.wording import listed
from jmstats.errors import JointModelError, warn
from jmstats.formula import Design, Expression, SurvivalFormula
from jmstats.formula.labels import recoded, spelling_hint
from jmstats.formula.suspects import listing, literals, warn_of_stray_labels
from jmstats.formula.syntax import parse
from jmstats.formula.values import spelt_as
from jmstats.tables.columns import factor_codes
from jmstats.tables.evaluator import Evaluator, refuse_dependence
from jmstats.tables.specification import HazardDesigns

_Factor = tuple[Ints, tuple[Any, ...]]


@dataclass(frozen=True)
class HazardDraft:
    """One survival formula on every row, before any is dropped."""

    formula: SurvivalFormula
    known: HazardDesigns | None
    design: Design
    covariates: Floats
    offsets: tuple[tuple[Expression, Floats], ...]
    strata: tuple[tuple[Expression, _Factor], ...]

    def columns(self) -> list[tuple[str, Floats]]:
        """Label every column, with NaN where it has no value."""
        found = list(zip(self.design.terms, self.covariates, strict=True))
        for text, (_, values) in zip(self.formula.offsets, self.offsets, strict=True):
            found.append((text, values))
        for text, (_, (codes, _)) in zip(self.formula.strata, self.strata, strict=True):
            found.append((text, np.where(codes < 0, np.nan, 0.0)))
        return found


def draft_hazard(
    formula: SurvivalFormula,
    known: HazardDesigns | None,
    evaluator: Evaluator,
    complete: Callable[[], Bools],
) -> HazardDraft:
    """Fit the formula, or apply its `known` fit."""
    rhs = known.covariates if known else formula.rhs
    design, covariates = evaluator.design(rhs, complete, intercept=False)
    offsets = tuple(
        evaluator.numbers(known.offsets[i] if known else text, f"The offset {text!r}")
        for i, text in enumerate(formula.offsets)
    )
    strata: list[tuple[Expression, _Factor]] = []
    for source in known.strata if known else formula.strata:
        expression, values = evaluator.expression(source)
        codes, labels = factor_codes(values)
        if known is None:
            codes, labels = recoded(codes, labels, sort=values.dtype != "category")
            if not values.attrs.get("vouched"):
                title = f"`strata({expression.text})`"
                if_meant = listing(*expression.variables[:1])
                typed = literals(parse(expression.text))
                warn_of_stray_labels(labels, title, "level", if_meant, typed)
        else:
            labels = spelt_as(labels, [level[len(strata)] for level in known.stratum_levels])
        strata.append((expression, (codes, labels)))
    return HazardDraft(formula, known, design, covariates, offsets, tuple(strata))


def finish_hazard(
    draft: HazardDraft, evaluator: Evaluator, keep: Bools | None, order: Ints | None
) -> tuple[HazardDesigns, HazardRows]:
    """Select the rows in `keep`, then put them in `order`. None stands for all, as they are."""
    designs = draft.known
    design, covariates = evaluator.restrict(draft.design, draft.covariates, keep, designs is None)
    chosen = slice(None) if keep is None else keep
    offset = np.sum([v[chosen] for _, v in draft.offsets], axis=0) if draft.offsets else None
    stratum, levels, labels = None, (), None
    if draft.strata:
        stratum, levels, labels = _strata(draft, evaluator, keep)
    if designs is None:
        _warn_of_outcomes(draft.formula, evaluator)
        dependence = find_dependence(covariates, centred=True, groups=stratum)
        if dependence:
            where = f"the survival formula {draft.formula.text!r}"
            refuse_dependence(dependence, design.labels, where, strata=stratum is not None)
        offsets = tuple(expression for expression, _ in draft.offsets)
        strata = tuple(expression for expression, _ in draft.strata)
        designs = HazardDesigns(design, offsets, strata, levels, labels)
    if order is not None:
        covariates = np.take(covariates, order, axis=1)
        offset = None if offset is None else offset[order]
        stratum = None if stratum is None else stratum[order]
    return designs, HazardRows(covariates, offset, stratum)


def _warn_of_outcomes(formula: SurvivalFormula, evaluator: Evaluator) -> None:
    """`x:time` looks like an effect that changes with time, but predicts the exit from itself."""
    right = evaluator.variables([formula.rhs, *formula.offsets, *formula.strata])
    for text in filter(None, (formula.time, formula.upper, formula.status)):
        # Of several columns, as in Surv(age_at_exit - age, status), one may be known in advance.
        name, *others = evaluator.variables([text]) or [""]
        if name in right and not others:
            warn(
                f"{name!r} is on both sides of {formula.text!r}, so the outcome predicts itself "
                "and the estimates are biased. For an effect that changes with time, put the "
                f"product inside tt(), as in tt(x:log({name})), or use start-stop rows with a "
                "column that tells the periods apart."
            )


def _strata(
    draft: HazardDraft, evaluator: Evaluator, keep: Bools | None
) -> tuple[Ints, Any, tuple[str, ...]]:
    """Number the combinations that occur, the first variable changing slowest."""
    factors = [(c if keep is None else c[keep], values) for _, (c, values) in draft.strata]
    stratum = np.zeros(len(factors[0][0]), dtype=int)
    for codes, values in factors:
        _, first, stratum = np.unique(
            stratum * len(values) + codes, return_index=True, return_inverse=True
        )
    levels = tuple(tuple(values[codes[row]] for codes, values in factors) for row in first)
    labels = tuple(", ".join(map(_label, draft.formula.strata, level)) for level in levels)
    if draft.known is None:
        return stratum, levels, labels
    numbers = {level: number for number, level in enumerate(draft.known.stratum_levels)}
    for level, label, row in zip(levels, labels, first, strict=True):
        if level not in numbers:
            rows = np.array([row if keep is None else np.flatnonzero(keep)[row]])
            fitted = zip(*draft.known.stratum_levels, strict=True)
            pairs = zip(level, fitted, strict=True)
            hint = "".join(spelling_hint([own], known) for own, known in pairs if own not in known)
            raise JointModelError(
                f"The stratum {label!r} ({evaluator.table.rows(rows)}) was not in the fitted data, "
                f"so it has no baseline hazard. The strata are "
                f"{listed(draft.known.strata_labels or (), 8)}.{hint}"
            )
    return np.array([numbers[level] for level in levels])[stratum], levels, labels


def _label(text: str, value: Any) -> str:
    return f"{text}={str(value).upper() if isinstance(value, bool) else value}"
