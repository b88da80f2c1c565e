"""Colours that survive colour blindness, and the axes to draw on."""

from typing import Any, Protocol

from matplotlib.axes import Axes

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


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(layout="constrained")[1] if ax is None else ax


def line_style(index: int, **overrides: Any) -> dict[str, Any]:
    """A colour and a dash pattern, so that a line can be told by either."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}
    return style | normalize_kwargs(overrides, Line2D)


def legend(ax: Axes) -> Axes:
    """Show the legend, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


class HasHistory(Protocol):
    """A result of one of our optimizers, or a design."""

    @property
    def history(self) -> list[Iteration]: ...
