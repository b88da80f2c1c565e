"""Negative curvature descent: Algorithm 3 of Feng and Ni."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.sparse.lanczos import lanczos
from ..objective import Probe
from ..search import NOISE
from .nesterov import Constants

LANCZOS_STEPS = 50


class Curvature(NamedTuple):
    """The Hessian's least eigenvalue in the metric, its unit direction, and the largest size of any."""

    least: float
    direction: Array
    largest: float


def least_curvature(probe: Probe, random: np.random.Generator) -> Curvature:
    """Lanczos on Hessian products, which are differences of gradients if the problem has no Hessian."""
    start = probe.flat(random.standard_normal(len(probe.x)))
    return Curvature(
        *lanczos(lambda v: probe.hessian(v, riemannian=False), start, LANCZOS_STEPS, solve=probe.sharp)
    )


def negative_curvature_descent(
    probe: Probe, alpha: float, constants: Constants, random: np.random.Generator
) -> Generator[Probe, None, tuple[Probe, Curvature]]:
    """Step along curvature below ``-alpha / 2`` while there is any. Returns the end, with its curvature."""
    while (found := least_curvature(probe, random)).least <= -alpha / 2:
        downhill = -math.copysign(1.0, probe.gradient @ found.direction) * found.direction
        while True:
            length = -2 * found.least / constants.hessian_lipschitz
            promised = -found.least * length**2 / 12
            if promised <= NOISE * abs(probe.cost):
                return probe, found
            trial = probe.moved(length * downhill)
            if trial.cost <= probe.cost - promised:
                break
            constants.hessian_lipschitz *= 2  # the promise holds for any true constant
        probe = trial
        yield probe
    return probe, found
