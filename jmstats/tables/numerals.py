"""Numbers as files spell them: what text was meant to be, and numbers that were misread."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jmstats.common.arrays import Bools, Floats
from jmstats.common.wording import counted, listed
from jmstats.formula.labels import missing_codes
from jmstats.parallel import pooling
from jmstats.tables.dropped import Log
from jmstats.tables.frames import Table

_GROUPERS = ",.' ’\xa0\u202f\u2009"
_PARTS = re.compile(  # what precedes a number, the number, and what follows it
    rf"[-+−]?([^\d.,()+−-]*)([-+−]?[.,]?\d(?:[\d{_GROUPERS}]*\d)?\.?(?:[eE][-+]?\d+)?)([^\d()+-]*)"
)
_MONTH = "(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"(\d{{1,4}})([-/.])(\d{{1,2}})\2(\d{{1,4}})([ T].*)?|\d{{1,2}}[-. /]*{_MONTH}[-. /\d:]*"
    rf"|{_MONTH}[-. /]+\d[\d, :]*",
    re.IGNORECASE,
)
_HIGH_CODES = (9, 99, 999, 9999, 99999, 999999, 99.9, 999.9, 888, 8888, 998, 9998)
_LOW_CODES = (-9, -99, -999, -9999, -99999, -99.9, -999.9, -88, -888)


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def has_number(text: str) -> bool:
    """Whether this is one number, with whatever sign, separators or unit."""
    return bool(_PARTS.fullmatch(text))


def date_advice(texts: Sequence[str]) -> str:
    """Say how to read dates. Left to guess, pandas takes 01/02/2020 for January."""
    parts = [m for m in map(_DATE.fullmatch, texts) if m and m[1] and len(m[1]) < 3]
    how = "pd.to_datetime"
    if parts and max(int(m[1]) for m in parts) > 12:
        how += "(column, dayfirst=True)"
    elif parts and max(int(m[3]) for m in parts) <= 12:
        how += ", with dayfirst=True if the day comes first"
    elif re.fullmatch(r"\d\d[A-Za-z]{3}\d{4}", texts[0]):
        how += "(column, format='%d%b%Y')"
    return f"Convert with {how}, then subtract each subject's starting date."


def conversion_advice(texts: Iterable[str], target: str) -> str:
    """Say how the distinct `texts` of the column `target` become the numbers that were meant."""
    texts = list(texts)
    dates = [text for text in texts if is_date(text)]
    if 2 * len(dates) > len(texts):
        return date_advice(dates)
    marks = [t for t in texts if t.startswith("#") or not re.search(r"\d|^[-+]?[iI]nf$", t)]
    limits = [t for t in texts if t[:1] in "<>≤≥" and re.search(r"\d", t)]
    rest = set(texts).difference(dates, marks, limits)
    numbers = [m for m in map(_PARTS.fullmatch, sorted(rest)) if m]
    others = sorted(t for t in rest if not has_number(t) and re.search(r"\d", t))
    advice = []
    if dates:
        advice.append(
            f"A spreadsheet may have turned numbers into dates ({listed(dates)}): correct them "
            "there."
        )
    if limits:
        advice.append(
            f"Values beyond a limit ({listed(limits)}) are not missing, and dropping them biases "
            "the fit: replace each by a number, such as half of a lower limit."
        )
    if negative := [text for text in others if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text)]:
        advice.append(f"If entries such as {listed(negative)} are negative, start them with '-'.")
    elif others:
        advice.append(f"Replace each entry such as {listed(others)} by one number.")
    how = _notation_advice(numbers, marks, target)
    if words := sorted(set(marks).difference(missing_codes(marks))):
        advice.append(
            f"Where a word ({listed(words)}) stands for a result, such as one below a limit, "
            "replace it by a number first."
        )
    if how or not advice:
        advice.append(how or "Convert it with pd.to_numeric.")
    return " ".join(advice)


def _fits(numbers: Sequence[str], thousands: str, decimal: str) -> bool:
    t, d = re.escape(thousands), re.escape(decimal)
    whole = rf"\d*|[1-9]\d{{0,2}}({t}\d\d)*({t}\d{{3}})+" if thousands else r"\d*"
    pattern = re.compile(rf"[-+−]?({whole})({d}\d*)?([eE][-+]?\d+)?")
    return all(map(pattern.fullmatch, numbers))


def _notation_advice(parts: Sequence[re.Match[str]], marks: Sequence[str], target: str) -> str:
    """Find the separators under which every entry is a number, and the call that applies them."""
    numbers = [part[2] for part in parts]
    units = {(part[1].strip(), part[3].strip()) for part in parts}
    if len(units) > 1 and ("", "") in units:
        worded = listed(part[0] for part in parts if (part[1] + part[3]).strip())
        return f"Replace each entry such as {worded} by a plain number, in the unit of the others."
    if len(units) > 1:
        found = sorted("".join(unit) for unit in units)
        return f"Its units differ ({listed(found, 5)}): put all in one unit, and leave that out."
    signs = set("".join(numbers))
    readings = [
        (thousands, decimal)
        for thousands in ("", *(sign for sign in _GROUPERS if sign in signs))
        for decimal in ".,"
        if thousands != decimal and _fits(numbers, thousands, decimal)
    ]
    readings = list({t: (t, d) for t, d in reversed(readings)}.values())[::-1]  # a point will do
    if not readings:
        return (
            "It mixes decimal commas with points or other separators, so decimal=',' would not "
            "read it: write all its numbers in one way."
        )
    extras = [unit for unit in next(iter(units), ()) if unit]
    minus = any("−" in part[0] for part in parts)
    calls = [_call(*reading, extras, minus, marks, target) for reading in readings]
    first = calls[0] and f"{calls[0][0].upper()}{calls[0][1:]}."
    if len(readings) == 1:
        return first
    # Every separator has three digits after it. Whole hundreds beside them settle what it is.
    sign = readings[1][0]
    example = next(number for number in numbers if sign in number)
    large = example.replace(sign, "")
    if any(len(number) >= 3 and number.isdigit() for number in numbers):
        return f"Beside whole numbers, {example!r} must be {large}: {calls[1]}."
    if sign == "." and (marks or extras):
        return first
    return (
        f"{example!r} is ambiguous. If it means {large}, {calls[1]}. If it means "
        f"{example.replace(',', '.')}, {calls[0] or 'convert it with pd.to_numeric'}."
    )


def _call(
    thousands: str, decimal: str, units: list[str], minus: bool, marks: Sequence[str], target: str
) -> str:
    """Give the options of read_csv where they can do it, and a statement otherwise."""
    if not units and not minus and thousands.isascii():
        options = [f"thousands={thousands!r}"] if thousands else []
        options += ["decimal=','"] if decimal == "," else []
        if marks:
            options.append(f"na_values={list(marks[:12])}")
        if marks and len(options) == 1:  # the table may be Stata's or polars', with no such option
            options.append(f"or convert it: {target} = pd.to_numeric({target}, errors='coerce')")
        return f"read the file with {', '.join(options)}" if options else ""
    changes = [(old, "") for old in [*units, thousands] if old]
    changes += [(",", ".")] * (decimal == ",") + [("−", "-")] * minus
    steps = "".join(f".str.replace({old!r}, {new!r})" for old, new in changes)
    coerce = ", errors='coerce'" if marks else ""
    removed = ["the unit"] * bool(units) + ["the thousands separator"] * bool(thousands)
    what = f"remove {' and '.join(removed)}" if removed else "convert it"
    return f"{what}: {target} = pd.to_numeric({target}{steps}.str.strip(){coerce})"


def warn_of_misread_numbers(
    table: Table, names: Iterable[str], texts: Sequence[str], log: Log
) -> None:
    """Warn of what read_csv takes for a number, though it is another number or none.

    A code that one of the formulas' `texts` mentions is taken to be dealt with.
    """
    for name in names:
        as_factor = rf"\b(factor|C)\(\s*{re.escape(name)}\s*[,)]"
        if name == table.id_name or any(re.search(as_factor, text) for text in texts):
            continue
        low, high = pooling.extremes(np.array(table.range(name)))
        codes = sorted({low}.intersection(_LOW_CODES) | {high}.intersection(_HIGH_CODES))
        for code in codes:
            if f"{abs(code):g}" not in re.findall(r"[\d.]+", " ".join(texts)):
                values = table.frame[name].to_numpy(float)
                rest = values[~np.isin(values, [*codes, *(c for c in _HIGH_CODES if c > 800)])]
                _warn_of_code(code, values == code, rest, name, table, log)
        if low >= 0 and 300 <= high < 1000:
            _warn_of_lost_thousands(name, table, log)


def _warn_of_lost_thousands(name: str, table: Table, log: Log) -> None:
    """1.718 beside 516: fractions of three digits, all at least 1, below the whole hundreds."""
    values, title = table.frame[name].to_numpy(float), f"Column {name!r} of {table.name}"
    fractional = np.abs(values - np.rint(values)) > 0
    fractions = values[fractional]
    smallest, largest = pooling.extremes(fractions)
    digits = fractions * 1000
    counts = [
        len(fractions),
        np.count_nonzero(np.abs(digits - np.rint(digits)) > 1e-6),
        np.count_nonzero(np.rint(digits) % 10),
        np.count_nonzero(values[~fractional] > max(100, largest)),
        np.count_nonzero((values[~fractional] > 0) & (values[~fractional] < 100)),
    ]
    count, longer, full, hundreds, small = pooling.total(np.array(counts)).tolist()
    is_lost = 1 < smallest < 2 and not longer and 2 * full >= count and hundreds >= max(5, small)
    if is_lost and len(fractions):
        example = fractions[np.argmax(np.rint(digits) % 10 > 0)]
        log.warn(
            f"{title} has whole numbers below 1000 beside {counted(count, 'value')} such as "
            f"{example:.3f} ({table.rows(fractional)}). If that is {example * 1000:.0f} with a "
            "thousands separator, read the file with thousands='.', decimal=','; or, if the file "
            "has a comma there, with thousands=',' and no decimal=."
        )


def _warn_of_code(
    code: float, coded: Bools, rest: Floats, name: str, table: Table, log: Log
) -> None:
    """Nines that stand far from the `rest` of a column, or that pile up beyond it."""
    least, most = pooling.extremes(rest[np.isfinite(rest)])
    count, size = pooling.total(np.array([coded.sum(), len(coded)])).tolist()
    piles_up = pooling.anywhere(len(pd.unique(rest[:1000])) > 10) and count >= 3 and abs(code) > 9
    reach = 0.25 if piles_up else 3 if abs(code) == 9 else 1
    is_far = max(code - most, least - code) > reach * (most - least) or code < 0 <= least
    if is_far and least < most and size >= 20 and coded.any():
        target = f"{table.name}[{name!r}]"
        log.warn(
            f"Column {name!r} of {table.name} is {code:g} in {counted(count, 'row')} "
            f"({table.rows(coded)}), and otherwise from {least:.4g} to {most:.4g}. If that is a "
            f"code for a missing value, replace it: {target} = {target}.replace({code:g}, "
            "float('nan'))."
        )
