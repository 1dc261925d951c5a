"""What the figures share: panels, colours, and the user's names as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.common.wording import counted, suggest
from jmstats.errors import JointModelError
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
_LEAST_IN_BIN = 5
_LETTER = 0.55  # the mean width of a character, in font sizes
_SHORTEST_LINE = 22  # characters

Cell = tuple[int | slice, int | slice]


@dataclass(frozen=True)
class Style:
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
            'Plots need matplotlib, which comes with the extra "plot": pip install "jmstats[plot]".'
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
    return "\n".join(textwrap.fill(line, width) for line in text.split("\n"))


def letter_inches() -> float:
    return float(_LETTER * pyplot().rcParams["font.size"] / 72)


def _room(ax: Axes) -> tuple[int, int]:
    """About how many characters fit along a panel's width, and along its height."""
    pixels = figure_of(ax).dpi * letter_inches()
    return int(ax.bbox.width / pixels), int(ax.bbox.height / pixels)


def add_legend(ax: Axes, entries: Sequence[tuple[Any, str]], where: str = "best") -> None:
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


def cause_label(spec: Specification, cause: int) -> str:
    """The user's own label for cause 1..K or 0, or else the code with its column's name."""
    if not cause:
        return spec.censor if isinstance(spec.censor, str) else "censored"
    if spec.structure.interval_censored:  # whose status, if there is one, has other codes
        return "event"
    value = spec.causes[cause]
    return value if isinstance(value, str) else f"{spec.request().survivals[0].status} = {value}"


def follow_up_label(spec: Specification) -> str:
    """The time in Surv(), as typed. That of an interval is neither of its ends."""
    return "time" if spec.structure.interval_censored else spec.request().survivals[0].time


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
