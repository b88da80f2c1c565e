"""Negative curvature descent: Algorithm 3 of Feng and Ni."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.sparse.lanczos import lanczos
from ..objective import EvaluatedPoint
from ..search import NOISE
from .nesterov import Constants

LANCZOS_STEPS = 50


class Curvature(NamedTuple):
    """The Hessian's least eigenvalue in the metric, its unit direction, and the largest size of any."""

    least: float
    direction: Array
    largest: float


def min_curvature(iterate: EvaluatedPoint, random: np.random.Generator) -> Curvature:
    """Lanczos on Hessian products, which are differences of gradients if the problem has no Hessian."""
    start = iterate.flat(random.standard_normal(len(iterate.x)))
    return Curvature(
        *lanczos(lambda v: iterate.hessian(v, riemannian=False), start, LANCZOS_STEPS, solve=iterate.sharp)
    )


def negative_curvature_descent(
    iterate: EvaluatedPoint, alpha: float, constants: Constants, random: np.random.Generator
) -> Generator[EvaluatedPoint, None, tuple[EvaluatedPoint, Curvature]]:
    """Step along curvature below ``-alpha / 2`` while there is any. Returns the end, with its curvature."""
    while (found := min_curvature(iterate, random)).least <= -alpha / 2:
        downhill = -math.copysign(1.0, iterate.gradient @ found.direction) * found.direction
        while True:
            length = -2 * found.least / constants.hessian_lipschitz
            promised = -found.least * length**2 / 12
            if promised <= NOISE * iterate.magnitude:
                return iterate, found
            trial = iterate.moved(length * downhill)
            if trial.cost <= iterate.cost - promised:
                break
            constants.hessian_lipschitz *= 2  # the promise holds for any true constant
        iterate = trial
        yield iterate
    return iterate, found
