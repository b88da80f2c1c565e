"""How runs converge."""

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
    """The relative distance of the cost from `optimum`, which is the least cost reached by default.

    `runs` maps labels to results or designs; a list of them, or one, will do. `against` is
    "iteration" or "time".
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
