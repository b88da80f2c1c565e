"""Riccati and LQG designs, cut down to the order and the structure. They need not be stabilizing."""

import math
from typing import NamedTuple

import numpy as np

from ...checks import Array, is_definite
from ...costs.quadratic.lqr import LQWeights
from ...geometry.anchor import nearest_gain
from ...geometry.design_problem import DesignProblem
from ...linalg.dense import add_to_diagonal, positive_diagonal
from ...linalg.equations.riccati import regulator
from ...systems.dynamic import gain_of, padded, with_feedthrough
from ...systems.forms import realization_of
from ...systems.realization import Realization
from ...systems.reduction.balanced import balanced_truncation
from ...systems.synthesis import FullOrder
from ..task import Cost

#: The fractions of a first guess that are tried if it is not stabilizing itself.
GENTLER = (0.5, 0.2, 0.05)
#: The standard deviation of the logarithm of a factor in `varied`.
VARIATION = 0.5


class LQGWeights(NamedTuple):
    """The weights of a regulator and, transposed, of an estimator, for a plant that is not augmented."""

    control: LQWeights
    noise: LQWeights


def neutral_weights(plant: Realization, random: np.random.Generator | None = None) -> LQGWeights:
    """Unit weights on the natural plant, or random ones around those."""
    scale, balanced = plant.natural_scale, plant.natural

    def weights(states: Array, ports: Array) -> LQWeights:
        if random is not None:
            states = states * np.exp(random.standard_normal(len(states)))
            ports = ports * np.exp(random.standard_normal(len(ports)) + 1.5 * random.standard_normal())
        return LQWeights(np.diag(states**2), np.diag(ports**2))

    noise = weights(scale, 1 / (balanced.output_units * balanced.speed))
    return LQGWeights(weights(1 / scale, 1 / balanced.input_units), noise)


def channel_weights(plant: Realization, fraction: float = 1e-6) -> LQGWeights:
    """The weights that w and z stand for, with this fraction of neutral ones to make them definite."""

    def weights(C: Array, D: Array, neutral: LQWeights) -> LQWeights:
        Q, R = C.T @ C, D.T @ D
        level = (Q.diagonal() / neutral.Q.diagonal()).mean() or 1.0
        extra = 0.0 if is_definite(R) else math.sqrt(fraction)
        return LQWeights(Q + fraction * level * neutral.Q, R + extra * level * neutral.R, C.T @ D)

    control, noise = neutral_weights(plant)
    return LQGWeights(weights(plant.C1, plant.D12, control), weights(plant.B1.T, plant.D21.T, noise))


def varied(weights: LQGWeights, random: np.random.Generator) -> LQGWeights:
    """The weights with each input and each measurement in another unit, by a log-normal factor."""

    def vary(Q: Array, R: Array, N: Array | None) -> LQWeights:
        factors = np.exp(VARIATION * random.standard_normal(len(R)))
        return LQWeights(Q, factors[:, None] * R * factors, None if N is None else N * factors)

    return LQGWeights(vary(*weights.control), vary(*weights.noise))


def regularized(weights: LQWeights, fraction: float) -> LQWeights:
    """Weights that are certain to be definite."""
    Q, R = (add_to_diagonal(X, fraction * positive_diagonal(X)) for X in weights[:2])
    return LQWeights(Q, R, weights.N)


def regulator_gain(design_problem: DesignProblem, weights: LQGWeights, index: int = 0) -> Array | None:
    """The Riccati gain or the LQG controller of one plant, cut down to the order and the structure."""
    plant = realization_of(design_problem.given[index])
    structure = design_problem.structure
    if (control := regulator(plant.A, plant.B, *weights.control, plant.domain)) is None:
        return None
    if not design_problem.order:
        return nearest_gain(plant, structure, control.gain, weights.noise.Q)
    if (estimator := regulator(plant.A.T, plant.C.T, *weights.noise, plant.domain)) is None:
        return None
    F = control.gain
    L = estimator.gain.T
    lqg = FullOrder(plant.A - plant.B @ F - L @ plant.C, L, F, 0 * plant.D.T, control.value, estimator.value)
    K = from_full_order(design_problem, lqg, index)
    return None if K is None else structure.project(K)


def from_full_order(design_problem: DesignProblem, controller: FullOrder, index: int = 0) -> Array | None:
    """The gain of a full-order controller, truncated or padded to the order. It may be off the structure."""
    A, B, C, D, P, Y = controller
    if design_problem.order < len(A):
        A, B, C = balanced_truncation(A, B, C, P, Y, order=design_problem.order)
        if design_problem.order and not len(
            A
        ):  # a controller without couplings is a saddle point, and no start
            return None
    K = padded(gain_of(A, B, C, D), design_problem.order - len(A), design_problem.dt, design_problem.speed)
    return with_feedthrough(K, realization_of(design_problem.plants[index]).D)


def zero_gain(design_problem: DesignProblem) -> Array:
    """No feedback but what the structure fixes; a dynamic controller gets stable poles."""
    structure = design_problem.structure
    order = design_problem.order
    if not order:
        return structure.offset.copy()
    direct = np.zeros(np.subtract(structure.shape, order))
    return structure.project(padded(direct, order, design_problem.dt, design_problem.speed))


def gentler(cost: Cost, K: Array) -> Array:
    """A static gain, or a fraction of it that is stabilizing, which is a far better start than the
    homotopy's.
    """
    fractions = (cost.design_problem.structure.project(share * K) for share in (1, *GENTLER))
    return next(filter(cost.admits, fractions), K)


def tamed(design_problem: DesignProblem, K: Array) -> Array:
    """A static gain, or the fraction of it that is not far more unstable than no feedback.

    Outputs that are nearly dependent can imitate a state feedback only with huge gains, and the homotopy
    would spend all its rounds undoing those.
    """
    floor = 10 * min(design_problem.margin(zero_gain(design_problem)), -design_problem.rates[0])
    fractions = (design_problem.structure.project(share * K) for share in np.logspace(0, -6, 7))
    return next((each for each in fractions if design_problem.margin(each) >= floor), K)
