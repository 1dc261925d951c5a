"""Notice labels that R would take without a word, though they can hardly be what was meant."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

from jmstats.common.wording import listed, suggest
from jmstats.errors import JointModelError, warn
from jmstats.formula.labels import alike, counterparts, difference, far_nines, missing_codes
from jmstats.formula.operators import as_levels
from jmstats.formula.syntax import Node
from jmstats.formula.values import VALUE_LABELS, Factor, is_text, not_among, reads_as_number, varies

_MOST_CODES = 5  # numbers written as text, beside a word; fewer may well be stages
_MOST_RANKS = 15  # numbers in an ordered categorical, which is what pandas makes of Stata's
_MOST_QUANTITIES = 30  # levels; fewer may well be doses or bands
# A digit before any letter, as in "56 kg", "$12" and "01JAN1990", or an accountant's "(1.5)";
# not "site 7" or "(40, 50]".
QUANTITY = re.compile(r"[^\w(\[]*\d|\([\d.]+\)$")


def refuse_quantities(column: Factor) -> None:
    """Raise if dates, or numbers with units, are about to get a coefficient for each value."""
    levels = column.used_labels()
    quantities = [level for level in levels if QUANTITY.match(level)]
    is_coded = not column.text and all(level.isdigit() for level in levels)
    if len(quantities) > max(_MOST_QUANTITIES, len(levels) / 2) and not is_coded:
        raise JointModelError(
            f"`{column.column}` holds {len(levels):,} labels that look like numbers or dates, such "
            f"as {listed(quantities)}, and each would get a coefficient. Convert it to "
            f"numbers, without any unit. If they are categories, write factor({column.column})."
            + (f" {VALUE_LABELS}" if column.categorical == "numbers" else "")
        )


def warn_of_stray_labels(
    labels: Collection[Any], title: str, noun: str, if_meant: str, typed: Collection[Any] = ()
) -> None:
    """Warn of labels that look like missing values, or like two spellings of one.

    A label that is `typed` in the formula, as in ifelse(is.na(x), 'NA', x), is meant as a level.
    """
    texts = list(dict.fromkeys(map(str, labels)))
    if codes := [code for code in missing_codes(texts) + far_nines(texts) if code not in typed]:
        warn(
            f"{title} has {listed(codes, 5)} as a {noun}. If it stands for a missing value, "
            f"replace it by NaN; otherwise {if_meant}."
        )
    if groups := sorted(alike(texts), key=lambda group: len(set(map(str.lower, group)))):
        others = "; ".join(listed(group, 5) for group in groups[1:4])
        others = f" (likewise {others}{'; ...' if groups[4:] else ''})" if others else ""
        warn(
            f"{title} has the {noun}s {listed(groups[0], 5)}, which differ {difference(groups[0])}"
            f"{others}. If they are one, spell them alike; otherwise {if_meant}."
        )


def literals(node: Node) -> list[str]:
    """The labels that are typed in an expression."""
    return list(map(str, node.values("literal")))


def listing(name: str | None = None) -> str:
    """How to say that levels are meant as they are."""
    return f"list the levels, as in factor({name or 'x'}, levels = c(...))"


def warn_of_stray_levels(column: Any, term: str, typed: Collection[Any] = ()) -> None:
    """Check the levels of a factor, unless the user has listed them."""
    if isinstance(column, Factor) and not column.vouched:
        title = f"`{column.column or term}`"
        warn_of_stray_labels(column.used_labels(), title, "level", listing(column.column), typed)


def check_term(column: Factor, node: Node) -> None:
    """Check a factor whose levels are to get coefficients."""
    # Inside factor(), the user has said that the values are categories.
    if node.kind == "name" and column.column:
        refuse_quantities(column)
        warn_of_labelled_numbers(column, "each value gets a coefficient", as_term=True)
    warn_of_stray_levels(column, node.label, literals(node))


def _value_labels(column: Factor) -> list[str]:
    """The words among the numbers of a categorical, as Stata and SPSS files give them."""
    levels = column.used_labels() if column.categorical else []
    words = [level for level in levels if not reads_as_number(level)]
    count = len(levels) - len(words)
    if column.categorical == "numbers":
        return words if count else []
    has_word = not all(re.search(r"\d", word) for word in words)  # "6 or more" is a band
    return words if has_word and count > max(_MOST_CODES, len(words)) else []


def warn_of_labelled_numbers(column: Any, consequence: str, as_term: bool = False) -> bool:
    """Warn if a categorical looks like a numeric column with value labels, and say if it does."""
    if not isinstance(column, Factor) or not column.categorical:
        return False
    levels, words = column.used_labels(), _value_labels(column)
    numbers = [level for level in levels if reads_as_number(level)]
    if not words and not (as_term and column.ordered and len(numbers) == len(levels) > _MOST_RANKS):
        return False
    warn(
        f"`{column.column}` is a categorical of numbers ({listed(numbers)})"
        f"{f' and labels ({listed(words)})' if words else ''}, so {consequence}. "
        f"{VALUE_LABELS} If they are categories, write factor({column.column})."
    )
    return True


def warn_of_positions(column: Any, text: str) -> None:
    """Warn if as.numeric() takes the positions of levels that are numbers themselves."""
    if not isinstance(column, Factor) or column.text:
        return
    consequence = f"`{text}` gives the positions of its levels, not the numbers"
    if warn_of_labelled_numbers(column, consequence):
        return
    warn_of_stray_levels(column, text)
    levels = column.labels if column.categorical else []
    numbers = {i: float(level) for i, level in enumerate(levels, 1) if reads_as_number(level)}
    if 2 * len(numbers) > len(levels) and any(i != number for i, number in numbers.items()):
        warn(
            f"`{column.column}` is a categorical of numbers ({listed(levels, 5)}), so "
            f"{consequence}. For the numbers write as.numeric(as.character({column.column})), "
            f"and for the positions as.numeric(factor({column.column}))."
        )


def check_comparison(
    text: str, left: Any, right: Any, excused: Collection[str], learning: bool
) -> list[str]:
    """Warn if `==`, `!=` or `%in%` may miss rows that were meant, and give their labels.

    The `excused` labels are known to the user. New data need not have the label that is sought.
    """
    column, wanted = (left, right) if varies(left) else (right, left)
    if not varies(column) or not (is_text(column) or is_text(wanted)):
        return []
    factor, sought = as_levels(column), as_levels(wanted)
    doubted = []
    if learning and not varies(wanted):
        if absent := _warn_if_absent(text, factor, sought):
            doubted = list(counterparts(factor.labels, absent))  # which that warning names
            excused = [*excused, *doubted]
        if not is_text(wanted):
            warn_of_labelled_numbers(column, f"`{text}` takes each label for another number")
    for own, other in ((factor, sought), (sought, factor))[: 1 + varies(wanted)]:
        found, pairs = _doubtful(own, other, excused, pooled=varies(wanted))
        doubted += found
        name = f"`{own.column}`" if own.column else "the column"
        if pairs:
            pair = next(iter(pairs.items()))
            warn(
                f"In `{text}`, {name} has {listed(pairs, 5)}, which does not count as "
                f"{pair[1]!r} though it differs {difference(pair)}. If they are one, spell them "
                f"alike; otherwise {listing(own.column)}."
            )
        if codes := [label for label in found if label not in pairs]:
            warn(
                f"In `{text}`, {name} has {listed(codes, 5)}, which counts as a known value. If it "
                f"stands for a missing one, replace it by NaN; otherwise {listing(own.column)}."
            )
    return doubted


def _doubtful(
    column: Factor, sought: Factor, excused: Collection[str], pooled: bool
) -> tuple[list[str], dict[str, str]]:
    """The labels that stand for no value or are like one that is sought; and the pairs alike."""
    if column.vouched:
        return [], {}
    levels, wanted = column.used_labels(), sought.used_labels() if pooled else sought.labels
    others = not_among(levels, [*wanted, *excused])
    pairs = counterparts(others, wanted)
    codes = {*missing_codes(levels), *far_nines(levels)}
    return [level for level in others if level in pairs or level in codes], pairs


def _warn_if_absent(text: str, column: Factor, sought: Factor) -> list[str]:
    if absent := not_among(sought.levels, column.levels):
        near = next(iter(counterparts([str(absent[0])], column.labels).values()), None)
        hint = f" Did you mean {near!r}?" if near else suggest(absent[0], column.levels)
        warn(
            f"In `{text}`, no row has {listed(absent, 5)}.{hint} The values are "
            f"{listed(column.levels, 12)}."
        )
    return list(map(str, absent))
