"""What the figures share: panels, colours, and the user's names as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jmstats.common.arguments import one_or_several
from jmstats.common.arrays import Floats
from jmstats.common.wording import counted, listed, suggest
from jmstats.errors import JointModelError
from jmstats.inference.record import FitRecord
from jmstats.tables.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A `$` or `_` in a name is neither mathtext nor TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
INK, GREY = "#222222", "#8c8c8c"

# Okabe and Ito's palette, which stays distinct with colour blindness, without its faint yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SYMBOLS = ("o", "s", "^", "D", "v", "P")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_LEAST_IN_BIN, _MOST_STEPS = 5, 1000
_LETTER = 0.55  # the mean width of a character, in font sizes
_SHORTEST_LINE = 22  # characters

Cell = tuple[int | slice, int | slice]


class Style(NamedTuple):
    """How one series is told from the others, in colour and in black and white."""

    colour: str
    symbol: str
    dashes: Any


def style(number: int) -> Style:
    """The look of series 1, 2, ...; 0 is that of the censored."""
    if number == 0:
        return Style("#808080", "x", "-")
    choices: tuple[Any, ...] = _COLOURS, _SYMBOLS, _DASHES
    return Style(*(each[(number - 1) % len(each)] for each in choices))


def pyplot() -> Any:
    """Import matplotlib, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise JointModelError(
            'Plots need matplotlib, which is the extra "plot". Run: pip install matplotlib'
        ) from error
    return plt


def panels(
    ax: Any, shape: tuple[int, int], inches: tuple[float, float], cells: Sequence[Cell] = ()
) -> list[Axes]:
    """Give an Axes for each of the `cells` of a grid, by default all of them, row by row.

    `ax` is None for a new figure, one Axes for each panel, or one Axes whose place they share.
    """
    plt = pyplot()
    cells = cells or [(row, column) for row in range(shape[0]) for column in range(shape[1])]
    if ax is None:
        figure = plt.figure(figsize=inches, layout="constrained")
        grid = figure.add_gridspec(*shape)
        axes = [figure.add_subplot(grid[cell]) for cell in cells]
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
        return axes

    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(panel, plt.Axes) for panel in axes):
        raise JointModelError(
            f"ax must be a matplotlib Axes or a list of them, not a {type(ax).__name__}. "
            "Make them with fig, ax = plt.subplots()."
        )
    if len(axes) == len(cells):
        return axes
    place = axes[0].get_subplotspec()
    if len(axes) > 1 or place is None:
        raise JointModelError(
            f"This plot has {counted(len(cells), 'panel')}, but ax holds {len(axes)} Axes. Give "
            "one for each panel, or a single one from plt.subplots() for them to share."
        )
    figure = axes[0].figure
    gaps = {} if figure.get_layout_engine() else {"wspace": 0.35, "hspace": 0.45}
    grid = place.subgridspec(*shape, **gaps)
    axes[0].set_subplotspec(grid[cells[0]])
    return axes + [figure.add_subplot(grid[cell]) for cell in cells[1:]]


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also of an Axes in a subfigure."""
    owner: Any = ax.figure
    figure: Figure = owner.figure
    return figure


def name_panel(ax: Axes, *, title: str = "", x: str = "", y: str = "") -> None:
    # A name may reach into the gaps beside its panel.
    across, up = (int(1.3 * letters) for letters in _room(ax))
    ax.set_title(wrapped(title, across), fontsize="medium", **PLAIN)
    ax.set_xlabel(wrapped(x, across), **PLAIN)
    ax.set_ylabel(wrapped(y, up), **PLAIN)


def wrapped(text: str, letters: int) -> str:
    """Break long lines, which would run into the next panel or squeeze their own."""
    width = max(letters, _SHORTEST_LINE)
    return "\n".join(_in_even_lines(line, width) for line in text.split("\n"))


def _in_even_lines(text: str, width: int) -> str:
    """As few as fit, but without a last word that is left alone."""
    count, longest = len(textwrap.wrap(text, width)), max(map(len, text.split()), default=0)
    while count > 1 and width > longest and len(textwrap.wrap(text, width - 1)) == count:
        width -= 1
    return textwrap.fill(text, width)


def letter_inches() -> float:
    return float(_LETTER * pyplot().rcParams["font.size"] / 72)


def _room(ax: Axes) -> tuple[int, int]:
    """About how many characters fit along a panel's width, and along its height."""
    pixels = figure_of(ax).dpi * letter_inches()
    return int(ax.bbox.width / pixels), int(ax.bbox.height / pixels)


def add_legend(ax: Axes, entries: Sequence[tuple[Any, str]], where: str = "best") -> Any:
    """Label the artists in `entries`."""
    # matplotlib would hide a label that starts with an underscore, so the texts are set after.
    legend = ax.legend(
        [artist for artist, _ in entries],
        ["-"] * len(entries),
        loc=where,  # type: ignore[call-overload]
        fontsize="small",
        frameon=False,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=wrapped(label, _room(ax)[0]), **PLAIN)
    return legend


def add_note(ax: Axes, text: str) -> None:
    """Say under a panel's title what it shows, or leaves out."""
    title, width = ax.get_title(), int(1.25 * _room(ax)[0])
    note = ax.annotate(
        wrapped(text, width),
        (0.5, 1),
        xytext=(0, 3),
        xycoords="axes fraction",
        textcoords="offset points",
    )
    note.set(ha="center", va="bottom", fontsize="small", color="#555555", **PLAIN)
    lines = note.get_text().count("\n") + 1
    ax.set_title(
        title, fontsize="medium", pad=7 + 1.2 * lines * float(note.get_fontsize()), **PLAIN
    )


def interval_words(record: FitRecord, alpha: float, noun: str = "interval") -> str:
    kind = "confidence" if record.posterior is None else "credible"
    return f"{100 * (1 - alpha):.10g}% {kind} {noun}"


def draw_curve(
    ax: Axes, x: Any, y: Any, limits: Any, look: Style, steps: bool = False
) -> tuple[Any, ...]:
    """A line within its `limits`, if there are any. Give the artists for a legend."""
    (line,) = ax.plot(x, y, color=look.colour, linewidth=1.8)
    line.set(linestyle=look.dashes, drawstyle="steps-post" if steps else "default")
    if limits is None:
        return (line,)
    shade: dict[str, Any] = {"color": look.colour, "alpha": 0.18, "lw": 0}
    return ax.fill_between(x, limits[0], limits[1], step="post" if steps else None, **shade), line


def grid_of(count: int, ax: Any, columns: int, inches: tuple[float, float]) -> list[Axes]:
    """So many panels of one size, in rows that are about equally full."""
    n_rows = -(-count // columns)
    columns = -(-count // n_rows)
    size = 0.3 + inches[0] * columns, 0.3 + inches[1] * n_rows
    return panels(ax, (n_rows, columns), size, [divmod(j, columns) for j in range(count)])


def choose_names(asked: Any, names: Sequence[str], argument: str, lack: str) -> list[str]:
    """Check that some are among the `names`; None stands for all. `lack` says why one is not."""
    if asked is None:
        return list(names)
    asked = one_or_several(asked)
    for name in asked or [None]:
        if name not in names:
            raise JointModelError(
                f"{argument} has {name!r}, which {lack}.{suggest(str(name), names)} Choose from "
                f"{listed(names, 40)}."
            )
    return list(dict.fromkeys(asked))


def choose_markers(spec: Specification, marker: Any) -> list[int]:
    """Number the markers that `marker` names: one response as typed, a list, or None for all."""
    names = [each.response for each in spec.structure.markers]
    if marker is None:
        return list(range(len(names)))
    asked = list(marker) if isinstance(marker, list | tuple) and marker else [marker]
    for name in asked:
        if not isinstance(name, str) or name not in names:
            raise JointModelError(
                f"marker={name!r} is not among this model's markers: {', '.join(names)}."
                f"{suggest(str(name), names)}"
            )
    return [names.index(name) for name in asked]


def binned_means(x: Floats, *values: Floats, most: int = 25) -> Floats:
    """Average x (N,) and each of the `values` (N,) in bins of x, as (1 + len(values), bins).

    There are at `most` so many bins, of one width; one with few points joins the next.
    """
    if len(x) < _LEAST_IN_BIN:
        return np.empty((1 + len(values), 0))
    n_bins = int(np.clip(len(x) ** (1 / 3) * 1.5, 4, most))
    place = np.minimum((x - x.min()) / (np.ptp(x) or 1.0) * n_bins, n_bins - 1).astype(np.intp)
    least = max(_LEAST_IN_BIN, np.sqrt(len(x)) / 2)
    merged, group, filled = np.zeros(n_bins, np.intp), 0, 0
    for j, count in enumerate(np.bincount(place, minlength=n_bins)):
        merged[j], filled = group, filled + count
        if filled >= least:
            group, filled = group + 1, 0
    place = np.minimum(merged, group - 1)[place]
    return np.array([np.bincount(place, column) for column in (x, *values)]) / np.bincount(place)


def step_times(times: Floats, start: float, end: float) -> Floats:
    """Where to draw a function that jumps at some `times`: at those, unless they are very many."""
    times = np.unique(times[(times > start) & (times < end)])
    return (
        np.r_[start, times, end]
        if len(times) < _MOST_STEPS
        else np.linspace(start, end, _MOST_STEPS)
    )
