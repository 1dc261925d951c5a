"""Write a report as HTML, Markdown or CSV. Labels stay text in each."""

from __future__ import annotations

import csv
import html
import io
import re

from jmstats.report.cells import Cell, Number, Report, Table

# Control characters, line separators, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(cell: Cell) -> str:
    """Spell out the characters that would break a line or drive a terminal."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(cell))


_PADDING = "padding:0.15em 0.6em"
_RULE = "border-bottom:1px solid"


def as_html(report: Report) -> str:
    """A fragment with inline styles and no colours, so that it suits any notebook theme."""
    # The classes stop MathJax from reading a name with dollar signs as mathematics.
    parts = [
        '<div class="jmstats tex2jax_ignore mathjax_ignore" style="overflow-x:auto">',
        f"<p><strong>{_html(report.title)}</strong></p>",
    ]
    if report.alert:
        style = f"border:2px solid;{_PADDING}"
        parts.append(f'<p style="{style}"><strong>{_html(report.alert)}</strong></p>')
    table = '<table style="border-collapse:collapse;margin:0 0 1em;table-layout:auto">'
    if report.facts:
        style = f"text-align:left;vertical-align:top;{_PADDING}"
        parts.append(table)
        parts += [
            f'<tr><th scope="row" style="{style}">{_html(label)}</th>'
            f'<td style="{style}">{_html(value)}</td></tr>'
            for label, value in report.facts
        ]
        parts.append("</table>")
    if report.tables:
        # One table with a body for each part keeps the columns in line.
        span = 1 + max(len(part.headings) for part in report.tables)
        parts += [table, *(_html_body(part, span) for part in report.tables), "</table>"]
    if report.notes:
        parts += ["<ol>", *(f"<li>{_html(note)}</li>" for note in report.notes), "</ol>"]
    return "\n".join([*parts, "</div>"])


def _html_body(table: Table, span: int) -> str:
    left, right = (f"text-align:{side};white-space:pre;{_PADDING}" for side in ("left", "right"))
    blanks = ("",) * (span - 1 - len(table.headings))
    rows = []
    if table.title:
        style = f"text-align:left;{_PADDING};padding-top:1em;{_RULE}"
        rows.append(f'<th colspan="{span}" style="{style}">{_html(table.title)}</th>')
    rows.append(
        "".join(
            f'<th scope="col" style="{right};{_RULE}">{_html(heading)}</th>'
            for heading in ("", *table.headings, *blanks)
        )
    )
    rows += [
        f'<th scope="row" style="{left};font-weight:normal">{_html(label)}</th>'
        + "".join(f'<td style="{right}">{_html(cell)}</td>' for cell in (*numbers, *blanks))
        for label, *numbers in table.rows
    ]
    return "\n".join(["<tbody>", *(f"<tr>{row}</tr>" for row in rows), "</tbody>"])


def _html(cell: Cell) -> str:
    return html.escape(printable(cell))


def as_markdown(report: Report) -> str:
    """GitHub-flavoured Markdown, which pandoc and Quarto also read."""
    from tabulate import tabulate

    blocks = [f"**{_markdown(report.title)}**"]
    if report.alert:
        blocks.append(f"> **{_markdown(report.alert)}**")
    blocks.append("\n".join(f"- {label}: {_markdown(value)}" for label, value in report.facts))
    for table in report.tables:
        if table.title:
            blocks.append(f"**{_markdown(table.title)}**")
        blocks.append(
            tabulate(
                [[_markdown(cell) for cell in row] for row in table.rows],
                headers=["", *map(_markdown, table.headings)],
                tablefmt="pipe",
                disable_numparse=True,
                colalign=["left", *["right"] * len(table.headings)] if table.rows else None,
            )
        )
    blocks.append("\n".join(f"{i}. {_markdown(note)}" for i, note in enumerate(report.notes, 1)))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _markdown(cell: Cell) -> str:
    # Brackets are markup only when a target or attributes follow, so `sex[T.m]` stays readable.
    escaped = re.sub(r"[\\`*_|~^$@#]|(?<=\])[({]", r"\\\g<0>", printable(cell))
    return html.escape(escaped, quote=False)


def as_csv(report: Report) -> str:
    """Comma-separated rows of equal length, with the numbers unrounded."""
    rows: list[tuple[Cell, ...]] = [(report.title,)]
    if report.alert:
        rows.append(("Warning", report.alert))
    rows += report.facts
    for table in report.tables:
        rows += [(), (table.title, *table.headings), *table.rows]
    if report.notes:
        rows += [(), *(("Note", note) for note in report.notes)]
    length = max(map(len, rows))
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(
        [*map(_csv, row), *[""] * (length - len(row))] for row in rows
    )
    return output.getvalue()


def _csv(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.exact or repr(cell.value)
    # A spreadsheet would run a label that starts like a formula.
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
