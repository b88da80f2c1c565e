"""How runs converge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..checks import as_choice
from ..errors import InputError
from .style import HasHistory, axes, legend, line_style


def convergence(
    runs: Mapping[str, HasHistory] | Sequence[HasHistory] | HasHistory,
    *,
    optimum: float | None = None,
    against: str = "iteration",
    ax: Axes | None = None,
) -> Axes:
    """Plot the relative distance of the cost from the optimum, along one or more runs.

    Parameters
    ----------
    runs : Result or Design, or a list or dict of them
        The runs. The keys of a dict are their labels.
    optimum : float, optional
        The optimal cost. By default it is the lowest that any run reaches.
    against : {"iteration", "time"}
        The horizontal axis.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    iterates

    Examples
    --------
    >>> design = stabman.design_lqr(stabman.models.two_state(), 1, 1, structure=np.eye(2))
    >>> ax = stabman.plot.convergence({"BFGS": design})
    """
    if not isinstance(runs, Mapping):
        listed = runs if isinstance(runs, Sequence) else [runs]
        runs = {f"run {k + 1}": run for k, run in enumerate(listed)}
    if not runs or not all(getattr(run, "history", None) for run in runs.values()):
        raise InputError("expected results of stabman's optimizers or designs, which have a history")
    against = as_choice("against", against, "iteration", "time")
    ax = axes(ax)
    if optimum is None:
        optimum = min(record.cost for run in runs.values() for record in run.history)
    labels: dict[Artist, str] = {}
    for index, (label, run) in enumerate(runs.items()):
        gaps = np.array([record.cost - optimum for record in run.history]) / (abs(optimum) or 1.0)
        steps = [getattr(record, against) for record in run.history]
        (line,) = ax.semilogy(steps, gaps.clip(1e-16), label=label, **line_style(index))
        labels[line] = str(label)
    ax.set(
        xlabel="iteration" if against == "iteration" else "seconds", ylabel="cost above the optimum, relative"
    )
    return legend(ax, labels)
