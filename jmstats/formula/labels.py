"""What is known about the spelling of labels: ids, causes, levels, strata and groups.

Two labels are *the same* if a reader could hardly tell them apart, and are then merged. They are
*alike* if they may be one label typed in two ways, and are then named to the user. Each rule runs
once over all the labels joined by line breaks, so that a million ids need no interpreted loop.
"""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jmstats.common.arrays import Ints
from jmstats.common.wording import listed
from jmstats.formula.collation import collation_key

_INVISIBLE = re.compile(
    "[\0-\x08\x0e-\x1f\x7f\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f"
    "\ufe00-\ufe0f\ufeff]"
)
_BYTES = re.compile(r"b'(?<=[\n.]b') ?(.*?) ?'(?=[\n.])")  # "." joins an interaction's labels
_PRINTABLE = bytes(range(32, 127)) + b"\n"
_TYPOGRAPHY = {
    **{chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width ASCII
    **dict.fromkeys("‐‑‒–—―−", "-"),
    **dict.fromkeys("‘’‚‛ʼ´", "'"),
    **dict.fromkeys("“”„‟", '"'),
    **dict(zip("µ…ﬀﬁﬂ", ("μ", "...", "ff", "fi", "fl"), strict=True)),
}
# Letters with a stroke, Turkish i, and the Cyrillic letters that pass for Latin ones in print.
_LOOKALIKES = dict(zip("łøđıавекмнорстух", "lodiabekmhopctyx", strict=True))
_LOOKALIKES |= {"≤": "<=", "≥": ">=", "≠": "<>"}
_ACCENT = re.compile("[\u0300-\u036f]")
# In order, each with the characters without which it cannot apply. A sign, a comparison, a bracket
# and whatever separates two digits are kept: 'A-', '<50', '(1,5]' and '1.5' have a meaning.
_LOOSENINGS = [
    (needs, re.compile(pattern), replacement)
    for needs, pattern, replacement in (
        ("\"'`«»", r"[\"'`«»]", ""),
        ("*", r"\*(?<=[^\W\d]{3}\*)\**(?=\n)", ""),
        (" ", " - ", "-"),
        ("-", r"-(?:(?<=[^\W\d]-)(?=\w)|(?<=\d-)(?=[^\W\d]))", ""),
        ("/", r"/(?!(?<=\d/)\d)", ""),
        (",", r",(?<=\d,)(?=\d)(?!\d{3}(?!\d))", "."),
        (".", r"\.(?<!\w\.)(?=\d)", "0."),
        (".,;:!?_ ", r"[.,;:!?_ ](?!(?<=\d.)[.,;:!?_ ]*\d)", ""),
        (".", r"\.0+(?=\n)", ""),
        ("0", r"0(?<![\d.]0)0*(?=\d)", ""),
    )
]
_TRAILING_ZEROS = re.compile(r"(\n-?\d+\.\d*[1-9])0+(?=\n)")
_CODES = r"""
    . .. ... - -- --- ? ?? ??? _ ._ na n/a n.a n.a. n\a #na #n/a <na> (na) nan null <null>
    (null) \n #null! #value! #div/0! #ref! #num! #name? #nv na_character_ na_real_ sysmis $sysmis
    missing (missing) <missing> (blank)
"""
# With Stata's and SAS's special missing values, .a to .z.
_MISSING_CODES = frozenset(["", *_CODES.split(), *(f".{c}" for c in string.ascii_lowercase)])
_NO_ID = _MISSING_CODES | {"none", "unknown"}  # which may well be levels
_WITHOUT_DIGITS = re.compile(r"\n(#[^\n]*|[^\d\n]*)(?=\n)")
_NINES = re.compile(r"-9+|99+")
_SAS_ZERO = 5.397e-79, 5.401e-79  # 16^-65, with room for the digits that a text file drops
_SAS_ZERO_TEXT = re.compile(r"5\.3976\d*[eE]-79")


def without_sas_zero(column: pd.Series) -> pd.Series:
    """Restore the zeros of a SAS transport file, which pandas reads as 5.4e-79."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        restored = without_sas_zero(levels)
        is_new = restored is not levels and restored.is_unique
        return column.cat.rename_categories(restored.tolist()) if is_new else column
    if column.dtype != np.float64:
        return column
    values = column.to_numpy()
    tiny = (values > _SAS_ZERO[0]) & (values < _SAS_ZERO[1])
    return column.mask(tiny, 0.0) if tiny.any() else column


def _joined(labels: Sequence[str]) -> str:
    text = "\n".join(["", *labels, ""])
    if text.count("\n") > len(labels) + 1:
        return _joined([label.replace("\n", "\t") for label in labels])
    return text


def _split(text: str) -> list[str]:
    return text.split("\n")[1:-1]


def _replaced(text: str, rule: Callable[[str], str]) -> str:
    """Apply a rule to each distinct character but printable ASCII; str.translate is far slower."""
    rest = text.encode(errors="surrogatepass").translate(None, _PRINTABLE)
    for character in set(rest.decode(errors="surrogatepass")):
        if (other := rule(character)) != character:
            text = text.replace(character, other)
    return text


def _seen(character: str) -> str:
    return "" if _INVISIBLE.match(character) else " " if character.isspace() else character


def _plain(character: str) -> str:
    letters = _ACCENT.sub("", unicodedata.normalize("NFKD", character)).casefold()
    return _LOOKALIKES.get(character) or "".join(_LOOKALIKES.get(c, c) for c in letters)


def _tidied(text: str) -> str:
    """Without what cannot be seen."""
    text = unicodedata.normalize("NFC", _replaced(text, _seen))
    if " " in text:
        text = re.sub("  +", " ", text).replace("\n ", "\n").replace(" \n", "\n")
    return _SAS_ZERO_TEXT.sub("0", text) if "-79" in text else text


def _typed(text: str) -> str:
    """With the signs of a typewriter, and without the b'...' that str() puts around SAS's text."""
    text = _BYTES.sub(r"\1", text)
    return text if text.isascii() else _replaced(text, lambda c: _TYPOGRAPHY.get(c, c))


def _standard(text: str) -> str:
    """In the form that labels which are the same have in common."""
    return _typed(_tidied(text))


def _loose(text: str, ids: bool) -> str:
    """From the standard form to the one that labels which are alike have in common."""
    text = _replaced(text, _plain).lower()
    for needs, pattern, replacement in _LOOSENINGS:
        if any(character in text for character in needs):
            text = pattern.sub(replacement, text)
    # The ids '1.1' and '1.10' are two subjects of one centre.
    return text if ids else _TRAILING_ZEROS.sub(r"\1", text)


def standard_forms(labels: Sequence[str]) -> list[str]:
    """Keys that are equal for labels that are the same."""
    return _split(_standard(_joined(labels)))


def loose_forms(labels: Sequence[str], ids: bool = False) -> list[str]:
    """Keys that are equal for labels that are alike."""
    return _split(_loose(_standard(_joined(labels)), ids))


def cleaned(labels: list[Any]) -> list[Any]:
    """Give labels that are the same one spelling, and None for a blank. Numbers stay as they are.

    The result is `labels` itself if nothing changes.
    """
    try:
        given = _joined(labels)
    except TypeError:
        texts = [label for label in labels if isinstance(label, str)]
        spelling = dict(zip(texts, cleaned(texts), strict=True))
        return [spelling.get(label, label) for label in labels]
    text = _tidied(given)
    standard = _typed(text)
    is_tidy = text == given and "\n\n" not in standard
    if is_tidy and (standard == text or len(set(_split(standard))) == len(labels)):
        return labels
    spellings, keys = _split(text), _split(standard)
    chosen = dict(zip(keys, spellings, strict=True))
    if standard != text:  # the plainest spelling stays, whatever the order of the rows
        chosen = dict(sorted(zip(keys, spellings, strict=True), reverse=True))
        chosen |= {key: key for key in chosen.keys() & spellings}
    return list(map({**chosen, "": None}.get, keys))


def recoded(codes: Ints, labels: Sequence[Any], sort: bool = False) -> tuple[Ints, tuple[Any, ...]]:
    """Merge the `labels` that are the same; a blank gets the code -1. With `sort`, sorted text
    stays sorted."""
    spellings = cleaned(list(labels))
    if spellings == list(labels):
        return codes, tuple(labels)
    distinct = [label for label in dict.fromkeys(spellings) if label is not None]
    if sort:
        distinct.sort(key=lambda label: collation_key(str(label)))
    place = {label: i for i, label in enumerate(distinct)}
    return np.array([*(place.get(label, -1) for label in spellings), -1])[codes], tuple(distinct)


def factorized(column: pd.Series) -> tuple[Ints, tuple[Any, ...]]:
    """As pd.factorize, with one code for labels that are the same."""
    codes, distinct = pd.factorize(column)
    return recoded(codes, distinct.tolist())


def alike(labels: Sequence[str], ids: bool = False) -> list[list[str]]:
    """The groups of labels that may be spellings of one. `ids` must have been `cleaned`."""
    text = _standard(_joined(labels))
    if ids and _have_one_pattern(text):
        return []
    loose = _loose(text, ids)
    if ids and loose == text.lower() and text.isascii() and not _in_both_cases(text):
        return []
    keys = _split(loose)
    if len(set(keys)) == len(keys):
        return []
    groups: dict[str, list[str]] = {}
    repeated = pd.Index(keys, dtype=object).duplicated(keep=False).tolist()
    for key, label in compress(zip(keys, labels, strict=True), repeated):
        groups.setdefault(key, []).append(label)
    return [group for key, group in groups.items() if key]


def _in_both_cases(text: str) -> str:
    return "".join(c for c in string.ascii_uppercase if c in text and c.lower() in text)


def _have_one_pattern(text: str) -> bool:
    """Whether all labels have one length, with their punctuation and capitals in one place."""
    if not text.isascii():
        return False
    capitals = _in_both_cases(text).encode()
    others = (string.ascii_letters + string.digits).encode().translate(None, capitals)
    table = bytes.maketrans(capitals + others, b"X" * len(capitals) + b"x" * len(others))
    patterns = text.encode().translate(table)[1:]
    first = patterns[: patterns.find(b"\n") + 1]
    return patterns == first * patterns.count(b"\n")


def counterparts(labels: Sequence[str], known: Sequence[str], ids: bool = False) -> dict[str, str]:
    """For each of `labels` that is like one of the `known`, that one."""
    spelling = dict(zip(loose_forms(known, ids), known, strict=True))
    pairs = zip(labels, map(spelling.get, loose_forms(labels, ids)), strict=True)
    return {label: other for label, other in pairs if other is not None}


def missing_codes(labels: Sequence[str], ids: bool = False) -> list[str]:
    """The labels that some program or typist writes for a missing value."""
    text = _standard(_joined(labels)).lower().replace('"', "").replace("'", "")
    found = (_NO_ID if ids else _MISSING_CODES).intersection(_WITHOUT_DIGITS.findall(text))
    if not ids and "\n+" in text:
        found -= {"-", "--", "---"}  # the results of a test
    return list(compress(labels, map(found.__contains__, _split(text)))) if found else []


def far_nines(labels: Sequence[str]) -> list[str]:
    """A code such as 99 or -9 among a few words, or far from the other codes."""
    nines = [label for label in labels if _NINES.fullmatch(label)] if len(labels) < 200 else []
    others = [x for x in labels if x not in nines and re.search(r"\d", x)] if nines else []
    if len(nines) == len(labels) or not all(label.isdecimal() for label in others):
        return []
    return [x for x in nines if x[0] == "-" or float(x) > 5 * max(map(float, others), default=0)]


def difference(group: Sequence[str]) -> str:
    """Say how the labels of a group differ."""
    forms = standard_forms(group)
    if len({form.casefold() for form in forms}) == 1:
        return "only in case"
    for words, noise in (
        ("spaces", " "),
        ("leading zeros", r"(?<![\d.])0+(?=\d)"),
        ("how a number is written", r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+$"),
        ("punctuation", r"[\W_]"),
    ):
        rest = {re.sub(noise, "", form) for form in forms}
        if len({form.casefold() for form in rest}) == 1:
            return f"only in {'case and ' * (len(rest) > 1)}{words}"
    return "only in spelling"


def spelling_hint(unknown: Iterable[Any], known: Iterable[Any]) -> str:
    """A sentence on labels that were not found, if they are misspelt or stand for no value."""
    unknown, known = list(unknown), list(known)
    shown = {str(label): label for label in [*unknown, *known]}
    if pairs := counterparts(list(map(str, unknown)), list(map(str, known))):
        label, other = next(iter(pairs.items()))
        return (
            f" {shown[label]!r} differs from {shown[other]!r} {difference([label, other])}: if "
            "they are one, spell them alike."
        )
    if codes := missing_codes(list(map(str, unknown))):
        return f" If {listed(codes, 5)} stands for a missing value, replace it by NaN."
    return ""
