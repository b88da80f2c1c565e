"""What a design does: its poles, its gains over frequency, and its links."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..checks import Array, MatrixLike, as_array
from ..design.result import Design, reported_plant
from ..errors import InputError
from ..linalg.domain import domain_of
from ..systems.dynamic import HasGain, close_loop
from ..systems.frequency import poles_of, response_at
from ..systems.grids import sweep
from ..systems.network import is_network
from ..systems.statespace import StateSpace, SystemLike, as_state_space
from ..systems.weights import as_sparse
from .style import BLUE, GREY, VERMILION, axes, legend

#: A gain with more rows or columns than this is drawn as dots.
MAX_CELLS = 500
#: The maximum number of dots.
MAX_DOTS = 200_000


def poles(design: Design | SystemLike, *, ax: Axes | None = None) -> Axes:
    """Plot the open-loop and the closed-loop poles of a design, with the stability boundary.

    Parameters
    ----------
    design : Design or system
        The design. For a system, its own poles are drawn.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    singular_values

    Examples
    --------
    >>> ax = stabman.plot.poles(stabman.design_lqr(stabman.models.mass_spring(2), 1, 1))
    """
    systems, ax = _systems(design), axes(ax)
    for label, system, colour in systems:
        found = poles_of(system)
        marker = "o" if colour == VERMILION else "x"
        ax.plot(found.real, found.imag, marker, markerfacecolor="none", color=colour, label=label)
    if systems[0][1].dt:
        circle = np.exp(1j * np.linspace(0, 2 * math.pi, 200))
        ax.plot(circle.real, circle.imag, color=GREY, linewidth=1, label="stability boundary")
        ax.set_aspect("equal")
    else:
        ax.axvline(0, color=GREY, linewidth=1, label="stability boundary")
    ax.set(xlabel="real part", ylabel="imaginary part")
    return legend(ax)


def singular_values(
    design: Design | SystemLike, frequencies: MatrixLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the singular values from w to z of a design's open and closed loop.

    The largest is drawn bold, and up to five more faintly.

    Parameters
    ----------
    design : Design or system
        The design. For a system, its own singular values are drawn.
    frequencies : array_like, optional
        The frequencies, in radians per time unit. By default they span the poles.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    poles, stabman.hinf_peak

    Examples
    --------
    >>> ax = stabman.plot.singular_values(stabman.StateSpace(-1, 1, 1))
    """
    systems, ax = _systems(design), axes(ax)
    period = systems[0][1].dt or 1.0
    if frequencies is None:
        frequencies = _grid([system for _, system, _ in systems]) / period
    grid = as_array("frequencies", frequencies).ravel()
    for label, system, colour in systems:
        values = np.linalg.svd(response_at(system, grid * period), compute_uv=False)
        style = {"color": colour, "linestyle": "--" if colour == VERMILION else "-"}
        ax.loglog(grid, values[:, 0], label=label, **style)
        for lesser in values.T[1:6]:
            ax.loglog(
                grid,
                np.where(lesser > 1e-8 * values[:, 0], lesser, np.nan),
                alpha=0.35,
                linewidth=0.8,
                **style,
            )
    ax.set(
        xlabel=f"frequency (rad per {'sample' if period is True else 'time unit'})", ylabel="singular values"
    )
    return legend(ax)


def sparsity(gain: MatrixLike | HasGain, *, ax: Axes | None = None) -> Axes:
    """Plot the nonzero entries of a gain, coloured by their size.

    Parameters
    ----------
    gain : array_like, sparse matrix or Design
        The gain, or a design that has it.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    sparsity_path, network

    Examples
    --------
    >>> ax = stabman.plot.sparsity(np.eye(3))
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm

    sizes = abs(as_sparse("gain", gain.gain if hasattr(gain, "gain") else gain))
    m, p = sizes.shape
    ax = axes(ax)
    top = sizes.data.max(initial=0) or 1.0
    scale = LogNorm(np.clip(sizes.data.min(initial=top), 1e-6 * top, top / 10), top)
    image: ScalarMappable
    if max(m, p) <= MAX_CELLS:
        cells = np.ma.masked_equal(sizes.toarray(), 0)
        image = ax.imshow(cells, norm=scale, cmap="viridis_r", interpolation="nearest")
    else:
        # A cell would be smaller than a pixel, so each entry is a dot, and the largest lie on top.
        entries = sizes.tocoo()
        shown = np.argsort(entries.data)[:: sizes.nnz // MAX_DOTS + 1]
        dots = entries.col[shown], entries.row[shown]
        image = ax.scatter(
            *dots, s=2, c=entries.data[shown], norm=scale, cmap="viridis_r", linewidths=0, rasterized=True
        )
        ax.set(xlim=(-0.5, p - 0.5), ylim=(m - 0.5, -0.5), box_aspect=np.clip(m / p, 0.25, 2))
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="size of the entry")
    ax.locator_params(integer=True)
    ax.set(xlabel="measurement", ylabel="input", title=f"{sizes.nnz} of {m * p} entries")
    return ax


def sparsity_path(designs: Sequence[Design], *, ax: Axes | None = None) -> Axes:
    """Plot the cost of a sparsity path against its number of links.

    Parameters
    ----------
    designs : list of Design
        The result of `stabman.sparsity_path`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    sparsity

    Examples
    --------
    >>> ax = stabman.plot.sparsity_path(stabman.sparsity_path(stabman.models.mass_spring(2), 1, 1))
    """
    if (
        not isinstance(designs, list | tuple)
        or not designs
        or not all(isinstance(d, Design) for d in designs)
    ):
        raise InputError("expected the list of designs that sparsity_path returns")
    ax = axes(ax)
    links = [np.count_nonzero(design.gain) for design in designs]
    ax.plot(
        links, [design.cost for design in designs], "o-", color=BLUE, markersize=4, label="best gain found"
    )
    ax.axhline(designs[0].cost, color=GREY, linestyle="--", label="densest gain")
    if links[0] > 30:
        ax.set_xscale("log") if links[-1] else ax.set_xscale("symlog", linthresh=1)
    ax.set(xlabel="links (nonzero entries of the gain)", ylabel="cost")
    return legend(ax)


def _systems(design: Design | SystemLike) -> list[tuple[str, StateSpace, str]]:
    if not isinstance(design, Design):
        return [("system", as_state_space(design), BLUE)]
    plant = reported_plant(design)
    if is_network(plant):
        raise InputError(
            f"the design is of a network of {plant.n_states} states, whose poles and singular values are "
            "too many to draw. design.stability_margin bounds its rightmost pole, and plot.network shows "
            "its costs"
        )
    opened = close_loop(plant, np.zeros((plant.n_controls, plant.n_measurements)))
    return [("open loop", opened, VERMILION), ("closed loop", design.closed_loop, BLUE)]


def _grid(systems: list[StateSpace]) -> Array:
    """Frequencies, per sample in discrete time, from below the slowest pole to above the fastest."""
    domain = domain_of(systems[0].dt)
    modes = domain.as_continuous(np.concatenate([poles_of(system) for system in systems]))
    sizes = abs(modes)[abs(modes) > 1e-9 * abs(modes).max(initial=0.0)]
    low, high = (sizes.min() / 30, sizes.max() * 30) if len(sizes) else (1e-2, 1e2)
    high = math.pi if domain.discrete else high
    count = 300 if systems[0].A.shape[0] <= 200 else 60
    resonances = modes.imag[(modes.imag > -10 * modes.real) & (modes.real < -1e-9 * abs(modes))]
    low = min(low, high / 100)
    return sweep(low, high, count / math.log10(high / low), resonances[:count])
