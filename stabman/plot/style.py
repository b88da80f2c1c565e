"""Colours that survive colour blindness, and the axes to draw on."""

import re
from collections.abc import Mapping
from typing import Any, Protocol

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

from ..optimizers.result import Iteration

#: The palette of Okabe and Ito.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "black")
DASHES = ("-", "--", "-.", ":")
GREY = "#777777"
#: Dollars with no space just inside them, and no digit after the second.
FORMULA = re.compile(r"\$[^\s$](?:[^$]*[^\s$])?\$(?!\d)")


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or create a figure and return its axes."""
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(layout="constrained")[1] if ax is None else ax


def line_style(index: int, **overrides: Any) -> dict[str, Any]:
    """A colour and a dash pattern, so that a line can be told by either."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}
    return style | normalize_kwargs(overrides, Line2D)


def legend(ax: Axes, labels: Mapping[Artist, str] | None = None) -> Axes:
    """Show the legend, if anything has a label. The `labels` of these artists appear as they are given."""
    own = dict(labels or {})
    found = zip(*ax.get_legend_handles_labels(), strict=True)
    shown = {artist: label for artist, label in found if artist not in own} | own
    if not shown:
        return ax
    # matplotlib hides a label that begins with an underscore, so the texts are set afterwards.
    box = ax.legend(list(shown), ["label"] * len(shown), fontsize="small")
    for text, label in zip(box.get_texts(), shown.values(), strict=True):
        text.set(text=label, parse_math=_is_formula(label))
    return ax


def _is_formula(label: str) -> bool:
    """Whether the dollars in a label enclose mathematics, by Pandoc's rule, and matplotlib can set that."""
    if "$" in FORMULA.sub("", label):
        return False
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return False
    return True


class HasHistory(Protocol):
    """A result of one of our optimizers, or a design."""

    @property
    def history(self) -> list[Iteration]: ...
