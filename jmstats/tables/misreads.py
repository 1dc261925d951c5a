"""Recognise a file that read_csv took in the wrong way, and say how to read it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jmstats.common.arrays import Floats, Ints
from jmstats.common.wording import counted, listed, suggest
from jmstats.errors import JointModelError
from jmstats.tables.columns import has_number
from jmstats.tables.dropped import Log
from jmstats.tables.frames import Table
from jmstats.tables.request import names_in
from jmstats.tables.sources import load

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt\w*|mean|average|median|overall|count", re.IGNORECASE
)
_HIGH_CODES = (9, 99, 999, 9999, 99999, 999999, 99.9, 999.9, 888, 8888, 998, 9998)
_LOW_CODES = (-9, -99, -999, -9999, -99999, -99.9, -999.9, -88, -888)
TWINS = ".1", "_duplicated_0"  # what pandas and polars add to the second column of a name
_TOP = 30  # rows in which a header is looked for


def absent_column_hint(table: Table, name: str) -> str:
    """Say why a table may lack a column. Empty if nothing suggests a reason."""
    labels = [str(label) for label in table.frame.columns]
    has_id = table.id_name in labels
    return (
        _wrong_encoding(labels, name)
        or (_as_a_value(table, name) if has_id else _wrong_header(table, labels, name))
        or _other_name(table, labels, name)
        or _no_header(table, labels)
    )


def _wrong_encoding(labels: list[str], name: str) -> str:
    header = ",".join(labels)
    encoding = None
    if any(mark in header for mark in ("ÿþ", "þÿ", "\0")):
        encoding = "utf-16"
    elif "ï»¿" in header or (not name.isascii() and re.search("[ÂÃÎÐÑ][^\0-\x7f]", header)):
        encoding = "utf-8-sig"
    return f" Its header is garbled: read the file with encoding={encoding!r}." if encoding else ""


def _as_a_value(table: Table, name: str) -> str:
    """Laboratory exports stack their tests, with the name of each in a column."""
    for label, column in table.frame.iloc[:1000].items():
        if types.is_string_dtype(column.dtype) and column.isin([name]).sum() > 1:
            return (
                f" It is a value of {label!r}: select those rows, or give each value a column with "
                "pivot()."
            )
    return ""


def _key(text: str) -> str:
    return text.strip(" \"'\ufeff").casefold()


def _separator(line: Sequence[str], name: str) -> str | None:
    """The separator that frees `name` from the cells of a header; empty if it needs none."""
    if _key(name) in map(_key, line):
        return ""
    for separator in _SEPARATORS:
        # One word of a longer name or of a title is no evidence of spaces as separators.
        cells = line if separator != " " or len(line) == 1 else []
        if any(_key(name) in map(_key, cell.split(separator)) for cell in cells):
            return separator
    return None


def _first_lines(table: Table) -> list[list[str]]:
    """The cells of the first rows, with those that read_csv put in the index."""
    top = load(table.frame.iloc[:_TOP, :200], table.frame.columns)
    text = [j for j, dtype in enumerate(top.dtypes) if dtype.kind == "O"]
    cells = [top.iloc[:, j].tolist() for j in text]
    if not any(table.index.names):
        index = table.index[:_TOP]
        cells += [index.get_level_values(j).tolist() for j in range(index.nlevels)]
    return [[cell for cell in row if isinstance(cell, str)] for row in zip(*cells, strict=True)]


def _wrong_header(table: Table, labels: list[str], name: str) -> str:
    """Look for the name within the header's cells, and in the rows below it."""
    named = [label for label in labels if not label.startswith("Unnamed: ")]
    in_header = _separator(named, name)
    if in_header == "":
        return ""
    for row, line in enumerate(_first_lines(table)):
        separator = _separator(line, name)
        is_title = len(labels) > 1 if separator == " " else not separator and len(line) < 2
        if separator is None or is_title:
            continue
        options = f", sep={_SEPARATORS[separator]}" if separator else ""
        if types.is_integer_dtype(table.frame.columns):  # read with header=None
            return f" Its header is in a row: read the file with header={row}{options}."
        return (
            " Its header is in a row, below a title: read the file with "
            f"header={row + 1}{options}, or leave out the lines above it with skiprows=."
        )
    if in_header is None and named:  # the name may be misspelt as well
        in_header = next((s for s in ";\t|," if named[0].count(s) >= 2 and len(named) == 1), None)
    if in_header:
        # Lines with more commas than the header have left their starts in the index.
        has_commas = len(labels) == 1 and not types.is_integer_dtype(table.index)
        commas = ", decimal=','" if has_commas and in_header != "," else ""
        return (
            " Its header was not split into columns: read the file with "
            f"sep={_SEPARATORS[in_header]}{commas}."
        )
    return ""


def _other_name(table: Table, labels: list[str], name: str) -> str:
    assigned = f"{table.name} = {table.name}"
    if f"{name}_x" in labels and f"{name}_y" in labels:
        return (
            f" Both sides of a merge had it, which gave '{name}_x' and '{name}_y': drop it from "
            "one side before merging."
        )
    if f' "{name}"' in labels:
        return " Spaces follow its separators: read the file with skipinitialspace=True."
    if name in map(str.strip, labels):
        return f"{suggest(name, labels)} Remove them: {assigned}.rename(columns=str.strip)."
    hint = suggest(name, labels)
    if re.search(r"mean '[^']*[^\w.'][^']*'\?$", hint):
        hint += " In a formula, put such a name in backticks."
    if not hint and name == table.id_name and labels[:1] == ["Unnamed: 0"]:
        hint = (
            " If the ids are R's row names, name that column: "
            f"{assigned}.rename(columns={{'Unnamed: 0': {name!r}}})."
        )
    elif not hint and name == table.id_name and _may_be_ids(table):
        hint = f" If the ids are its index, name it: {assigned}.rename_axis({name!r})."
    return hint


def _may_be_ids(table: Table) -> bool:
    """The distinct row numbers that a selection of visits keeps are not."""
    index = table.index
    is_numbering = table.name == "data" and types.is_integer_dtype(index) and index.is_unique
    return _has_own_index(table) and index.nlevels == 1 and not is_numbering


def _has_own_index(table: Table) -> bool:
    return not any(table.index.names) and not table.index.equals(pd.RangeIndex(len(table)))


def _no_header(table: Table, labels: list[str]) -> str:
    if labels and types.is_integer_dtype(table.frame.columns):
        return " Its columns have no names: read the file with names=[...], or set them."
    if labels and 2 * sum(bool(re.fullmatch(r"[-\d.,;\s]+", x)) for x in labels) >= len(labels):
        return (
            " Its first row of values was taken for the header: read the file with header=None, "
            "names=[...]."
        )
    if 2 * sum(label.startswith("Unnamed: ") for label in labels) >= max(len(labels), 1):
        return " Many columns have no name: if a title precedes the header, read with skiprows=."
    return ""


@contextmanager
def naming_misreads(*tables: Table) -> Iterator[None]:
    """Open a refusal with the misreading of a file that explains it, if there is one."""
    try:
        yield
    except JointModelError as error:
        for table in tables:
            shifted, is_sure = _shifted_columns(table, tables)
            if cause := shifted if is_sure else _stray_rows(table):
                # The refusal's own remedy would treat the symptom.
                symptom = re.split(r"(?<=\.) (?=[A-Z'])", str(error), maxsplit=1)[0]
                raise JointModelError(f"{cause} As it stands: {symptom}") from error.__cause__
            if shifted:
                raise JointModelError(f"{error} {shifted}") from error.__cause__
        raise


def _shifted_columns(table: Table, both: Sequence[Table] = ()) -> tuple[str, bool]:
    """A separator at the end of each line sends the first column to the index. Say how sure."""
    if table.is_part or not len(table) or not _has_own_index(table):
        return "", False
    last, ids = table.frame.iloc[:, -1], table.ids
    if last.dtype != np.float64 or last.notna().any():
        return "", False
    # A selection of rows has an index of its own too, but leaves whole ids in their column.
    is_sure = ids.dtype.kind == "f" and bool(ids.isna().all() or (ids % 1 > 0).any())
    for theirs in (other.ids for other in both if other is not table):
        is_sure |= bool(theirs.isin(table.index).mean() > 0.9 > 2 * theirs.isin(ids).mean())
    return (
        f"The columns of {table.name} {'seem to be' if is_sure else 'may be'} shifted: it has an "
        f"index of its own, and the last, {last.name!r}, is empty. If the lines of its file end in "
        "a separator, read it with index_col=False."
    ), is_sure or table.index.nlevels > 1


def _stray_rows(table: Table) -> str:
    """Find a second header, a row of units or a footer."""
    ids, name = table.ids, table.name
    if len(table) < 4:
        return ""
    if types.infer_dtype(ids) not in ("integer", "floating"):
        is_header = ids.astype(str).str.strip("\ufeff ") == table.id_name
        again = is_header.to_numpy(bool, na_value=False)
        if again.any():
            return (
                f"The header is repeated in {table.rows(again)}, so numbers became text. Remove "
                f"those lines, or read the file with na_values={{c: [c] for c in {name}.columns}}."
            )
    if table.is_part:
        return ""
    # For each column of text that is mostly numbers, the rows that hold something else.
    odd = {}
    for column in table.used:
        if types.infer_dtype(values := table.frame[column]) == "string":
            codes, texts = pd.factorize(values)
            is_odd = np.array([*(not has_number(t) or t[0].isalpha() for t in texts), False])[codes]
            if 0 < 2 * is_odd.sum() <= (codes >= 0).sum():
                odd[column] = is_odd
    first = [column for column, rows in odd.items() if rows[0]]
    if first and (len(first) > 1 or pd.isna(ids.iloc[0])):
        cells = table.frame[first].iloc[0]
        if len(set(cells)) > 1 or re.search(r"\w\w", cells.iloc[0]):
            return (
                f"The first row of {name} holds units or a second header ({listed(cells)}): read "
                "the file with skiprows=[1]."
            )
    return _footer(table, odd.get(table.id_name))


def _footer(table: Table, odd_ids: np.ndarray | None = None) -> str:
    """Find last rows whose id is a word such as 'Total', or the only text among numbers."""
    ids = table.ids
    if ids.dtype.kind != "O" or table.is_part:
        return ""
    tail = ids.iloc[-10:].tolist()
    start = len(ids) - len(tail)
    marked = [isinstance(x, str) and bool(_SUMMARY.fullmatch(x.strip(" :"))) for x in tail]
    if odd_ids is not None and not odd_ids[:start].any():
        marked = odd_ids[start:].tolist()
    # Only blank ids may follow the first of them.
    rows = start + np.flatnonzero(marked)
    if (
        not len(rows)
        or not (np.array(marked) | ids.iloc[start:].isna()).iloc[rows[0] - start :].all()
    ):
        return ""
    return (
        f"{table.name} ends in a footer, not in subjects ({listed(ids.iloc[rows])} in "
        f"{table.rows(rows)}): read the file with nrows={rows[0]}."
    )


def warn_of_misreads(table: Table, texts: list[str], log: Log) -> None:
    """Warn of what leaves a table fit for the formulas' `texts`: totals, twins, odd numbers."""
    shifted, is_sure = _shifted_columns(table)
    if is_sure and table.index.nlevels == 1:
        log.warn(shifted)
    if footer := _footer(table):
        log.warn(f"{footer} Such a row counts as a subject if it has values.")
    columns = table.frame.columns
    for name in table.used:
        for twin in (name + ending for ending in TWINS):
            if twin in columns and twin not in table.used and f"{name}.0" not in columns:
                both = pd.concat([table.frame[name], table.column(twin)]).astype(object)
                count = np.count_nonzero(np.ptp(pd.factorize(both)[0].reshape(2, -1), axis=0))
                log.check(partial(_warn_of_twin, table=table.name, name=name, twin=twin), count)
    for name in filter(table.used.__contains__, names_in(texts)):
        as_factor = rf"\b(factor|C)\(\s*{re.escape(name)}\s*[,)]"
        if name != table.id_name and not any(re.search(as_factor, text) for text in texts):
            _warn_of_numbers(name, table, " ".join(texts), log)


def _warn_of_twin(log: Log, n_differing: int, table: str, name: str, twin: str) -> None:
    if n_differing:
        log.warn(
            f"{table} has {name!r} and {twin!r}, which differ. If its file has two columns headed "
            f"{name!r}, the model uses the first. Drop or rename the one that is not meant."
        )


def _warn_of_numbers(name: str, table: Table, formulas: str, log: Log) -> None:
    """Warn of what read_csv takes for a number, though it is another number or none.

    A code that the `formulas` mention is taken to be dealt with.
    """
    low, high = table.range(name) or (np.inf, -np.inf)
    codes = sorted({low}.intersection(_LOW_CODES) | {high}.intersection(_HIGH_CODES))
    for code in codes:
        if f"{abs(code):g}" not in re.findall(r"[\d.]+", formulas):
            values = table.frame[name].to_numpy(float)
            rest = values[~np.isin(values, [*codes, *(c for c in _HIGH_CODES if c > 800)])]
            coded, rest = values == code, rest[np.isfinite(rest)]
            ends = [rest.min(), rest.max()] if len(rest) else []
            where = [table.rows(coded)] if coded.any() else []
            tally = int(coded.sum()), len(coded), ends, pd.unique(rest[:1000])[:11].tolist(), where
            log.check(partial(_warn_of_code, code=code, name=name, table=table.name), *tally)
    if low >= 0 and 300 <= high < 1000:
        verdict = partial(_warn_of_lost_thousands, title=f"Column {name!r} of {table.name}")
        log.check(verdict, *_tally_fractions(table.frame[name].to_numpy(float), table))


def _tally_fractions(values: Floats, table: Table) -> tuple[Any, ...]:
    """For `_warn_of_lost_thousands`, of values from 0 to 1000."""
    fractional = np.abs(values - np.rint(values)) > 0
    fractions, wholes = values[fractional], values[~fractional & np.isfinite(values)]
    digits = fractions * 1000
    longer, full = np.abs(digits - np.rint(digits)) > 1e-6, np.rint(digits) % 10 > 0
    ends = [fractions.min(), fractions.max()] if len(fractions) else []
    examples = [(fractions[np.argmax(full)], table.rows(fractional))] if full.any() else []
    counts = np.array([len(fractions), longer.sum(), full.sum()])
    return counts, np.bincount(wholes.astype(np.intp), minlength=1000), ends, examples


def _warn_of_lost_thousands(
    log: Log, counts: Ints, wholes: Ints, ends: list[float], examples: list[Any], title: str
) -> None:
    """1.718 beside 516: fractions of three digits, all at least 1, below the whole hundreds."""
    count, longer, full = counts.tolist()
    if not examples or longer or 2 * full < count or not 1 < min(ends) < 2:
        return
    if wholes[int(max(100, *ends)) + 1 :].sum() >= max(5, wholes[1:100].sum()):
        example, where = examples[0]
        log.warn(
            f"{title} has whole numbers below 1000 beside {counted(count, 'value')} such as "
            f"{example:.3f} ({where}). If that is {example * 1000:.0f} with a "
            "thousands separator, read the file with thousands='.', decimal=','; or, if the file "
            "has a comma there, with thousands=',' and no decimal=."
        )


def _warn_of_code(
    log: Log,
    count: int,
    size: int,
    ends: list[float],
    others: list[float],
    where: list[str],
    *,
    code: float,
    name: str,
    table: str,
) -> None:
    """Nines that stand far from the `ends` of the rest of a column, or that pile up beyond it."""
    least, most = min(ends, default=0.0), max(ends, default=0.0)
    piles_up = len(set(others)) > 10 and count >= 3 and abs(code) > 9
    reach = 0.25 if piles_up else 3 if abs(code) == 9 else 1
    is_far = max(code - most, least - code) > reach * (most - least) or code < 0 <= least
    if is_far and least < most and size >= 20 and count:
        target = f"{table}[{name!r}]"
        log.warn(
            f"Column {name!r} of {table} is {code:g} in {counted(count, 'row')} "
            f"({where[0]}), and otherwise from {least:.4g} to {most:.4g}. If that is a "
            f"code for a missing value, replace it: {target} = {target}.replace({code:g}, "
            "float('nan'))."
        )
