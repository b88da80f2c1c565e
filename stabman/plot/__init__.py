"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..checks import import_extra

import_extra("matplotlib", "plot", "stabman.plot")

from .graph import network
from .loop import poles, singular_values, sparsity, sparsity_path
from .region import geodesic, hessian_regions, iterates, stabilizing_set
from .runs import convergence

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

    from ..tuning.result import Tuning

__all__ = [
    "convergence",
    "geodesic",
    "goals",
    "hessian_regions",
    "iterates",
    "network",
    "poles",
    "singular_values",
    "sparsity",
    "sparsity_path",
    "stabilizing_set",
]


def goals(result: Tuning, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Plot each goal of a tuning against its limit.

    A goal gets a Bode magnitude, a step response, the poles, or a Nyquist curve and its disk. With several
    diagrams or uncertain parameters the spread is grey, and the worst case is marked. With
    `UncertainDynamics` the worst gain at each frequency is drawn over the nominal one.

    Parameters
    ----------
    result : Tuning
        The result of `tune` or `tune_pid`.
    axes : list of matplotlib.axes.Axes, optional
        The axes, one for each goal. By default a new figure is made.

    Returns
    -------
    list of matplotlib.axes.Axes
        The axes of each goal.

    See Also
    --------
    singular_values, poles

    Examples
    --------
    >>> loop = stabman.Diagram(y=(stabman.StateSpace(0, 1, 1), "u"), u=(2, "r - y"))
    >>> len(stabman.plot.goals(stabman.tune(loop, stabman.goals.Margins("u"))))
    1
    """
    from .requirements import draw_goals  # only whoever tunes should load that package

    return draw_goals(result, axes)
