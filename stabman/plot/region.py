"""The plane of a structure with two parameters: the coefficients of its `basis`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymanopt
from matplotlib.axes import Axes

from ..checks import Array, MatrixLike, as_count, as_matrix
from ..design.manifold import StabilizingGains
from ..errors import InputError
from ..geometry.gains import gain_set
from ..geometry.geodesics.equation import follow
from ..geometry.manifold import dense_sets
from ..geometry.structure import gain_on
from ..optimizers.objective import Objective
from .style import BLUE, GREY, ORANGE, HasHistory, axes, legend, line_style

Limits = tuple[float, float]


def stabilizing_set(
    problem: pymanopt.Problem | StabilizingGains,
    xlim: Limits,
    ylim: Limits,
    *,
    levels: int = 12,
    resolution: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Shade the stabilizing gains of a structure with two parameters, under a problem's level curves.

    Parameters
    ----------
    problem : pymanopt.Problem or StabilizingGains
        A problem on a manifold of dimension 2. A manifold gives the set alone.
    xlim : (float, float)
        The range of the first coefficient of the structure's basis.
    ylim : (float, float)
        The range of the second coefficient.
    levels : int
        The number of level curves.
    resolution : int
        The number of grid points along each axis.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    iterates, geodesic, hessian_regions

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.models.two_state(), np.eye(2))
    >>> ax = stabman.plot.stabilizing_set(M, (-0.6, 0.5), (-0.9, 2.5), resolution=20)
    """
    M, ax = _plane(problem), axes(ax)
    x, y, margins = _sample(M, lambda K: _margin(M, K), xlim, ylim, resolution)
    if margins.max() > 0:
        ax.contourf(x, y, margins, [0, math.inf], colors=["#EEEEEE"], zorder=0)
        ax.contour(x, y, margins, [0], colors="black", linewidths=1)
    ax.fill([], [], facecolor="#EEEEEE", edgecolor="black", label="stabilizing gains")
    if problem is not M and as_count("levels", levels):
        costs = _sample(
            M, lambda K: problem.cost(K) if gain_set(M).admits(K) else math.inf, xlim, ylim, resolution
        )[2]
        finite = costs[np.isfinite(costs)]
        if len(finite):
            heights = np.unique(np.quantile(finite, np.linspace(0.1, 0.95, levels) ** 2))
            ax.contour(
                x, y, np.ma.masked_invalid(costs), heights, colors=GREY, linewidths=0.5, linestyles="-"
            )
        ax.plot([], [], color=GREY, linewidth=0.5, label="level curves of the cost")
    return _labelled(M, ax, xlim, ylim)


def hessian_regions(
    problem: pymanopt.Problem | StabilizingGains,
    xlim: Limits,
    ylim: Limits,
    *,
    resolution: int = 80,
    ax: Axes | None = None,
) -> Axes:
    """Shade where the Riemannian Hessian is positive definite, and where the Euclidean one is.

    Parameters
    ----------
    problem : pymanopt.Problem
        A problem with a Hessian, on a manifold of dimension 2.
    xlim : (float, float)
        The range of the first coefficient of the structure's basis.
    ylim : (float, float)
        The range of the second coefficient.
    resolution : int
        The number of grid points along each axis.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    stabilizing_set

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.models.two_state(), np.eye(2)), 1, 1)
    >>> ax = stabman.plot.hessian_regions(problem, (-0.6, 0.5), (-0.9, 2.5), resolution=10)
    """
    M, ax, objective = _plane(problem), axes(ax), Objective(problem)

    def least(K: Array) -> list[float]:
        probe = objective.start(K, finite=False)
        if probe.cost == math.inf:
            return [math.nan] * 2
        hessians = [[probe.hessian(e, riemannian=curved) for e in np.eye(2)] for curved in (True, False)]
        return [values[0] / (abs(values).max() or 1.0) for values in np.linalg.eigvalsh(hessians)]

    x, y, values = _sample(M, least, xlim, ylim, resolution)
    for k, (name, colour, hatch) in enumerate((("Riemannian", BLUE, None), ("Euclidean", ORANGE, "///"))):
        ax.contourf(
            x, y, np.ma.masked_invalid(values[..., k]), [0, 2], colors=[colour], alpha=0.4, hatches=[hatch]
        )
        ax.fill([], [], color=colour, alpha=0.4, hatch=hatch, label=f"{name} Hessian positive definite")
    return _labelled(M, ax, xlim, ylim)


def iterates(
    problem: pymanopt.Problem | StabilizingGains,
    run: HasHistory | Sequence[MatrixLike],
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the path of a run in the plane of a structure with two parameters. Its start is ringed.

    Parameters
    ----------
    problem : pymanopt.Problem or StabilizingGains
        A problem on a manifold of dimension 2, or that manifold.
    run : Result, Design or list of array_like
        The iterates.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    **style
        Keywords for ``ax.plot``, such as ``label`` or ``color``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    stabilizing_set, convergence

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.models.two_state(), np.eye(2)), 1, 1)
    >>> ax = stabman.plot.iterates(problem, stabman.BFGS().run(problem, initial_point=np.diag([0.3, 0.6])))
    """
    M, ax = _plane(problem), axes(ax)
    x, y = _coordinates(
        M, [getattr(step, "point", step) for step in (run.history if hasattr(run, "history") else run)]
    )
    (line,) = ax.plot(x, y, **line_style(_next_index(ax), **{"marker": ".", "gid": "path", **style}))
    ax.plot(x[0], y[0], "o", color=line.get_color(), markerfacecolor="white")
    return _labelled(M, ax)


def geodesic(
    problem: pymanopt.Problem | StabilizingGains,
    K: MatrixLike,
    V: MatrixLike,
    *,
    points: int = 30,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the geodesic from K to ``exp(K, V)`` in the plane of a structure with two parameters.

    Parameters
    ----------
    problem : pymanopt.Problem or StabilizingGains
        A problem on a manifold of dimension 2, or that manifold.
    K, V : array_like
        The first gain, and the velocity there.
    points : int
        The number of points along the curve.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    **style
        Keywords for ``ax.plot``, such as ``label`` or ``color``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    stabilizing_set, iterates

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.models.two_state(), np.eye(2))
    >>> ax = stabman.plot.geodesic(M, np.diag([0.3, 0.6]), np.diag([0, 0.2]))
    """
    M, ax = _plane(problem), axes(ax)
    gains = [gain_set(M).member(K)]
    step = gain_set(M).tangent("V", V) / (as_count("points", points, 2) - 1)
    for _ in range(points - 1):
        end, step = follow(gain_set(M), gains[-1], step)
        gains.append(end)
    ax.plot(*_coordinates(M, gains), **line_style(_next_index(ax), **{"gid": "path", **style}))
    return _labelled(M, ax)


def _plane(problem: pymanopt.Problem | StabilizingGains) -> StabilizingGains:
    M = getattr(problem, "manifold", problem)
    if not isinstance(M, StabilizingGains):
        raise InputError(f"expected StabilizingGains or a problem on them, not {type(M).__name__}")
    if M.dim != 2:
        raise InputError(
            f"a picture needs a structure with two parameters, and this one has {M.dim}; "
            "fix the other entries with Structure.from_mask(mask, fixed)"
        )
    return M


def _margin(M: StabilizingGains, K: Array) -> float:
    loops = [gains.point(K).loop for gains in dense_sets(M)]
    return max(min(loop.domain.margin(loop.eigenvalues) for loop in loops), -1e6)


def _sample(
    M: StabilizingGains, function: Callable[[Array], Any], xlim: Limits, ylim: Limits, resolution: int
) -> tuple[Array, Array, Array]:
    count = as_count("resolution", resolution, 2)
    first, second = M.structure.basis
    left, right = as_matrix("xlim", xlim, 1, 2)[0]
    bottom, top = as_matrix("ylim", ylim, 1, 2)[0]
    x = np.linspace(left, right, count)
    y = np.linspace(bottom, top, count)
    return x, y, np.array([[function(M.structure.offset + a * first + b * second) for a in x] for b in y])


def _coordinates(M: StabilizingGains, gains: list[Any]) -> Array:
    changes = [(gain_on(M.structure, "a gain", K) - M.structure.offset).ravel() for K in gains]
    return np.linalg.lstsq(M.structure.basis.reshape(2, -1).T, np.transpose(changes))[0]


def _next_index(ax: Axes) -> int:
    return sum(line.get_gid() == "path" for line in ax.lines)


def _labelled(M: StabilizingGains, ax: Axes, xlim: Limits | None = None, ylim: Limits | None = None) -> Axes:
    for k, (E, label) in enumerate(zip(M.structure.basis, ("xlabel", "ylabel"), strict=True)):
        plain = np.count_nonzero(E) == 1 and E.max() == 1
        ax.set(**{label: f"K{np.argwhere(E)[0].tolist()}" if plain else f"coefficient of basis[{k}]"})
    if xlim is not None:
        ax.set(xlim=xlim, ylim=ylim)
    return legend(ax)
