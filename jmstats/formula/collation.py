"""The order of text in R's English locale, which is ICU's root collation.

Letters are compared first, then accents, then case. Each of the three is a translation of the text
into a string of weights, so Python's own comparison does the rest.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Callable

# Spaces, punctuation, symbols, currencies, digits and three alphabets. "\0" stands for other signs.
_ORDER = (
    "\t\n\v\f\r _‗-‐‒–—―,、;:!¡?¿.。·'‘’‚‛‹›\"“”„‟«»()[]{}‖§¶@*/\\&#%‰‱†‡•‣‧′`´˜^¯¨¸"
    "°©®←→↔↑↓+±÷×<=>¬|¦~"
    "−⁄√∞≈≡≤≥\0¤¢$£¥₩€₹₽0123456789"
    "aⱥbƀɓƃcȼƈdɖɗƌeɇǝəɛfƒgǥɠɣƣhƕʻiıɨɩjȷɉkƙlƚmnɲƞŋoɔɵȣpƥqɋĸrʀɍsʃtŧƭʈuʉɯʊvʋʌwxyɏƴȝzƶȥʒþƿɂʼʾʿ"
    "αβγδεϝϛζηθιϳκλμνξοπϻϟϙρστυφχψωϡ"
    "аәӕбвгғӻҕӷдђҙеєжҗзѕӡиҋійјкқӄҡҟҝлӆљмӎнӊңӈҥњоөпҧҁрҏсҫтҭћуүұѹфхӽӿҳһѡцҵчҷӌҹҽҿџшщъыьҍѣэюяѥѧѫѩѭѯѱѳѵҩӏ"
)
_ACCENTS = (
    "\u0332\u0313\u0314\u0301\u0300\u0306\u0302\u030c\u030a\u0342\u0308\u030b\u0303\u0307\u0338"
    "\u0327\u0328\u0304\u0336\u0337\u0335\u0305\u0309\u030f\u0310\u0311\u031b\u0321\u0322\u0323"
    "\u0324\u0325\u0326\u032d\u032e\u0330\u0331\u0334\u0339\u0345\u036f"
)
# Letters that count as others with an accent, though Unicode does not decompose them.
_VARIANTS = {
    "æ": "a\u036fe",
    "œ": "o\u036fe",
    "ß": "s\u036fs",
    "ð": "d\u036f",
    "ŀ": "l\u036f",
    "ſ": "s\u036f",
    "ґ": "г\u036f",
    "ø": "o\u0338",
    "đ": "d\u0335",
    "ħ": "h\u0335",
    "ł": "l\u0335",
    "ς": "σ",
}
_PLAIN, _WIDE, _VARIANT, _CAPITAL, _RAISED = 1, 2, 3, 8, 20


def _parts(character: str) -> str:
    """The small letters and accents that a character counts as."""
    small = character.lower()
    if small in _ORDER and small != "\0":
        return small
    if unicodedata.category(character) in ("Cc", "Cf"):
        return ""
    return _VARIANTS.get(small) or unicodedata.normalize("NFKD", character).lower()


def _letter(part: str, character: str) -> str:
    if unicodedata.combining(part):
        return ""
    if part in _ORDER:
        return chr(_ORDER.index(part))
    return chr(len(_ORDER) if part.isalnum() else _ORDER.index("\0")) + part


def _accent(part: str, character: str) -> str:
    if not unicodedata.combining(part):
        return "\0"
    return chr(1 + _ACCENTS.index(part if part in _ACCENTS else "\u0336"))


def _case(part: str, character: str) -> str:
    form = unicodedata.decomposition(character).partition(" ")[0]
    if form in ("<super>", "<sub>") or character == "ς":
        return chr(_RAISED)
    weight = _PLAIN if part == character.lower() else _WIDE if form == "<wide>" else _VARIANT
    return chr(weight + _CAPITAL * (character != character.lower()))


class _Weights(dict[int, str]):
    """A table for str.translate that fills itself."""

    def __init__(self, weigh: Callable[[str, str], str]) -> None:
        self.weigh = weigh

    def __missing__(self, code: int) -> str:
        self[code] = "".join(self.weigh(part, chr(code)) for part in _parts(chr(code)))
        return self[code]


_LETTERS, _MARKS, _CASES = map(_Weights, (_letter, _accent, _case))


def collation_key(text: str) -> tuple[str, str, str, str]:
    """The key by which levels and causes are sorted."""
    # The short i is a letter of its own.
    parts = unicodedata.normalize("NFD", text).replace("и\u0306", "й").replace("И\u0306", "Й")
    return parts.translate(_LETTERS), parts.translate(_MARKS), parts.translate(_CASES), text
