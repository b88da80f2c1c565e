"""The sampled H2 cost of a plant under a structured controller."""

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
    """`sampled_h2_problem` for the loop from w to z, at one sparse factorization for each sample.

    Its points are the structure's gains ``[[Dk, Ck], [Bk, Ak]]``. The samples cannot see instability:
    check the result with ``h2_norm(close_loop(plant, K))``. `n_jobs` shares out the factorizations,
    which pays when each takes 20 ms or more.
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
