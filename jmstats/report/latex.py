"""Write a report as a LaTeX fragment that needs no package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from jmstats.report.cells import Cell, Number, Report, Table
from jmstats.report.formats import printable

_LINES_A_PAGE = 46  # in the small type of an article; a tabular cannot break across pages
_LETTERS_A_LINE, _LONG_WORD = 80, 12
# Widths in ems: of a digit, of the other characters of Computer Modern that differ much, and a gap.
_DIGIT, _GAP = 0.5, 0.7
_EMS_OF_FACTS = 26
_LEAST_LINE = 40  # that of an article, in its small type
_EMS = dict.fromkeys(".[]|( )il", 0.29) | dict.fromkeys("rst", 0.4) | dict.fromkeys("-+<>", 0.78)
_SIZES = {"footnotesize": 31, "scriptsize": 36}  # the most ems of numbers that leave room for names

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATH = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)) | {
    "µ": "mu",
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "±": "pm",
    "×": "times",
    "∞": "infty",
}
_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # After the \\ that ends a row, [ and * would be read as its options.
    **{character: f"{{{character}}}" for character in "[]*"},
    **{character: f"$\\{name}$" for character, name in _MATH.items()},
    **{character: character for character in "ßæÆøØœŒłŁ°–—‘’“”£€"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "²": r"\textsuperscript{2}",
    "³": r"\textsuperscript{3}",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True),
    **dict(zip("\u0308\u030a\u030b\u030c\u0327", '"rHvc', strict=True)),
)


def as_latex(report: Report) -> str:
    """One table as wide as the text: paste it in, or `\\input` it."""
    span = max((len(table.headings) for table in report.tables), default=1)
    numbers = _ems_of_numbers(report.tables, span) if report.tables else 0.0
    numbers = max(numbers, _EMS_OF_FACTS * bool(report.facts))  # which lie above the numbers
    label = rf"\dimexpr\linewidth-{numbers:.1f}em\relax"
    rows = _rows(report, span, numbers - _GAP)
    size = next((size for size, most in _SIZES.items() if numbers <= most), "tiny")
    lines = [r"\par\medskip\begingroup", rf"\{size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}"]
    lines.append(r"\renewcommand{\arraystretch}{1.1}")
    columns = rf"@{{\extracolsep{{\fill}}}}p{{{label}}}{'r' * span}@{{}}"
    if _count_lines(report) <= _LINES_A_PAGE:
        lines += [rf"\noindent\begin{{tabular*}}{{\linewidth}}{{{columns}}}", *rows]
        lines.append(r"\end{tabular*}")
    else:
        lines += [*_without_longtable(label, span), rf"\begin{{longtable}}{{{columns}}}", *rows]
        lines.append(r"\end{longtable}")
    return "\n".join([*lines, r"\par\endgroup\medskip", ""])


def _without_longtable(label: str, span: int) -> list[str]:
    """Where that package is not loaded, TeX's own alignment breaks across pages."""
    first = rf"\vtop{{\hsize{label}\noindent\strut##\unskip\strut\par}}\hskip\tabcolsep"
    others = r"\hskip\tabcolsep".join([r"&\hskip\tabcolsep\hfil##\unskip"] * span)
    return [
        r"\ifdefined\endlongtable\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}\else",
        r"\def\longtable#1{\offinterlineskip\def\\{\cr}",
        rf"\halign to\linewidth\bgroup\tabskip0pt plus1fil{first}{others}\tabskip0pt\cr}}",
        r"\def\multicolumn#1#2#3{\multispan{#1}#3\hfil}",
        r"\def\endlongtable{\crcr\egroup}\fi",
    ]


def _ems_of_numbers(tables: Sequence[Table], span: int) -> float:
    rows = [row for table in tables for row in (("", *table.headings), *table.rows)]
    widest = (max(_ems(row[j]) for row in rows if j < len(row)) for j in range(1, span + 1))
    return sum(1.03 * ems + _GAP for ems in widest)


def _ems(cell: Cell) -> float:
    return sum(_EMS.get(c, 0.78 if c.isupper() else _DIGIT + 0.06 * c.isalpha()) for c in str(cell))


def _count_lines(report: Report) -> int:
    """Roughly, and rather too many."""

    def lines(text: Cell, share: float) -> int:
        return 1 + len(str(text)) // int(share * _LETTERS_A_LINE)

    total = sum(lines(text, 1) for text in (report.title, report.alert, *report.notes))
    total += sum(lines(value, 0.7) for _, value in report.facts)
    for table in report.tables:
        total += 2 + lines(table.title, 1) + sum(lines(row[0], 0.25) for row in table.rows)
    return total


def _rows(report: Report, span: int, beside: float) -> list[str]:
    """`beside` is the width in ems that the labels leave."""

    def across(text: str, count: int = span + 1, width: str = r"\linewidth") -> str:
        # Given any width, it would push the last column away from the others.
        box = rf"\rlap{{\parbox[t]{{{width}}}{{\raggedright\strut {text}\strut}}}}"
        return rf"\multicolumn{{{count}}}{{{'@{}' * (count > span)}l@{{}}}}{{{box}}} \\"

    def bold(text: str) -> str:
        return across(rf"\textbf{{{_latex(text)}}}")

    def row(label: Cell, *cells: Cell) -> str:
        blanks = [""] * (span - len(cells))
        texts = [
            rf"\raggedright {_breakable(label, _LEAST_LINE - beside - 2 * _GAP)}",
            *map(_latex, cells),
            *blanks,
        ]
        return " & ".join(texts) + r" \\"

    rows = [r"\hline", bold(report.title), *[bold(report.alert)] * bool(report.alert), r"\hline"]
    for label, value in report.facts:
        rest = across(_breakable(value, beside), span, f"{beside:.1f}em")
        rows.append(rf"\raggedright {_latex(label)} & {rest}")
    rows += [r"\hline"] * bool(report.facts)
    for table in report.tables:
        rows += [r"\noalign{\smallskip}", bold(table.title)] * bool(table.title)
        rows += [row("", *table.headings), r"\hline", *(row(*own) for own in table.rows), r"\hline"]
    return rows + [across(f"{{[{i}]}} {_latex(note)}") for i, note in enumerate(report.notes, 1)]


def _breakable(cell: Cell, room: float) -> str:
    """TeX would not break a name that has no space, and is wider than so many ems."""
    if isinstance(cell, Number) or max(map(_ems, cell.split()), default=0) <= room:
        return _latex(cell)
    inside_word = rf"(?<=[^\W_]{{{_LONG_WORD}}})(?=[^\W_]{{4}})"
    parts = re.split(rf"(?<=[.,:_])(?=[^\s\d])|(?=\[)|{inside_word}", cell)
    return r"\allowbreak{}".join(map(_latex, parts))


def _latex(cell: Cell) -> str:
    if isinstance(cell, Number):
        return re.sub("[-<]", r"$\g<0>$", cell.text)
    text = "".join(map(_character, unicodedata.normalize("NFC", printable(cell))))
    return re.sub("-(?=-)", "-{}", text)


def _character(character: str) -> str:
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    # XeLaTeX and LuaLaTeX take any character; pdfLaTeX would stop, so it gets the code point.
    return rf"\ifdefined\Umathcode {character}\else(U+{ord(character):04X})\fi{{}}"
