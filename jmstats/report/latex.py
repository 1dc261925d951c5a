"""Write a report as a LaTeX fragment that needs no package."""

from __future__ import annotations

import re
import unicodedata

from jmstats.report.cells import Cell, Number, Report, Table
from jmstats.report.formats import printable

_ROWS_A_PAGE = 40  # a tabular cannot break across pages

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
    """The body of a document: paste it in, or `\\input` it."""
    lines = [r"\begin{center}", rf"\textbf{{{_latex(report.title)}}}\par\medskip"]
    if report.alert:
        lines.append(rf"\textbf{{{_latex(report.alert)}}}\par\medskip")
    lines += [r"\footnotesize", r"\setlength{\tabcolsep}{3pt}"]
    if report.facts:
        lines += [r"\begin{tabular}{lp{0.68\linewidth}}", r"\hline"]
        lines += [
            rf"{_latex(label)} & \raggedright {_latex(value)} \tabularnewline"
            for label, value in report.facts
        ]
        lines += [r"\hline", r"\end{tabular}\par\medskip"]
    for table in report.tables:
        for start in range(0, len(table.rows), _ROWS_A_PAGE):
            lines += _tabular(table, start)
    if report.notes:
        lines.append(r"\raggedright")
        lines += [rf"{{[{i}]}} {_latex(note)}\par" for i, note in enumerate(report.notes, 1)]
    return "\n".join([*lines, r"\end{center}", ""])


def _tabular(table: Table, start: int) -> list[str]:
    n = len(table.headings)
    # The box centres a table that is wider than the text.
    lines = [rf"\makebox[\linewidth]{{\begin{{tabular}}{{l{'r' * n}}}"]
    if table.title:
        title = _latex(table.title + (" (continued)" if start else ""))
        lines.append(rf"\multicolumn{{{n + 1}}}{{l}}{{\textbf{{{title}}}}} \\")
    heading, *body = (
        " & ".join(map(_latex, row)) + r" \\"
        for row in (("", *table.headings), *table.rows[start : start + _ROWS_A_PAGE])
    )
    return [*lines, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}}\par\medskip"]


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
