"""The sampled H2 cost of a plant under a structured controller."""

from __future__ import annotations

from functools import partial

import numpy as np
import pymanopt

from ...checks import Array, Seed, as_count
from ...geometry.gains import Gains
from ...geometry.sets import GainSet
from ...geometry.structure import StructureLike, as_structure
from ...parallel import as_jobs, each, is_serial, worker_count
from ...systems.forms import sampled_of
from ...systems.plant import PlantLike, as_plant, require_channels
from ...systems.reduction.sparse_loop import close
from ...systems.sampled import Sampled
from .estimator import SampledProblem, Sampler
from .quadrature import half_square, half_square_gradient


def sampled_loop_problem(
    plant: PlantLike,
    sampler: Sampler,
    *,
    samples: int,
    structure: StructureLike | None = None,
    order: int = 0,
    n_jobs: int | None = 1,
    seed: Seed = None,
) -> pymanopt.Problem:
    """Build the frequency-sampled H2 problem of a plant under a structured controller.

    The cost is half the squared norm from w to z, as in `sampled_h2_problem`, and each sample takes one
    sparse factorization. The samples cannot see instability, so check the result with
    ``h2_norm(close_loop(plant, K))``.

    Parameters
    ----------
    plant : Plant
        The plant, with the channels ``B1`` and ``C1``.
    sampler : LogUniform, Uniform, or a frozen scipy.stats distribution
        The distribution of the frequencies, in radians per time unit.
    samples : int
        The number of frequencies for each gradient.
    structure : Structure or boolean array, optional
        The entries of the gain that are free. By default all are.
    order : int
        The controller's number of states.
    n_jobs : int, optional
        The workers for the factorizations, which pay when each takes 20 ms or more.
    seed : int, Generator or None
        The seed of the random numbers.

    Returns
    -------
    pymanopt.Problem
        A problem on the structure's gains ``[[Dk, Ck], [Bk, Ak]]``.

    Raises
    ------
    InputError
        If the plant lacks w or z.

    See Also
    --------
    SH2OPT
    design_h2 : The faster way, where a reduced model can be built.

    Examples
    --------
    >>> plant = stabman.Plant(0, 1).with_lq_channels(1, 1)  # its H2 norm under K = 1 is 1
    >>> problem = stabman.sampled_loop_problem(plant, stabman.LogUniform(1e-3, 1e3), samples=2000, seed=0)
    >>> round(problem.cost(np.eye(1)), 1)
    0.5
    """
    plant = as_plant(plant)
    order = as_count("order", order)
    n_jobs = as_jobs(n_jobs)
    require_channels(plant, "the H2 cost")
    structure = as_structure(structure, (plant.n_controls + order, plant.n_measurements + order))
    system = sampled_of(plant)

    def integrand(K: Array, points: Array, weights: Array) -> tuple[float, Array]:
        if is_serial(n_jobs):
            G = _responses(system, points)
        else:
            fractions = np.array_split(points, min(worker_count(n_jobs), len(points)))
            G = np.concatenate(list(each(partial(_responses, system), fractions, n_jobs)))
        T, T12, T21, _ = close(plant, K, points, G)
        return half_square(weights, T), half_square_gradient(weights, T, T12, T21)

    return SampledProblem(Gains(GainSet(structure)), integrand, sampler, samples, plant.dt, None, seed)


def _responses(system: Sampled, points: Array) -> Array:
    return np.array([system.at_point(s) for s in points])
