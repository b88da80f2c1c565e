"""Gains to start from. They are on the structure, and need not be stabilizing."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..checks import Array, is_definite
from ..costs.lqr import LQWeights
from ..geometry.anchor import nearest_gain
from ..geometry.setting import Setting
from ..linalg.dense import add_to_diagonal, positive_diagonal
from ..linalg.riccati import regulator
from ..systems.dynamic import gain_of, padded, with_feedthrough
from ..systems.forms import realization_of
from ..systems.realization import Realization
from ..systems.reduction.balanced import balanced_truncation
from ..systems.synthesis import FullOrder
from .draws import drawn_gains, screened_guess, strong_guess
from .modes import random_gain
from .task import Cost

#: How many draws compete for one start: of a static gain, and of a controller with states.
DRAWS = 16, 100
#: With more states than this, one draw is as dear as a step.
DRAWS_UP_TO = 100


class Tradeoff(NamedTuple):
    """The weights of a regulator and, transposed, of an estimator, for a plant that is not augmented."""

    control: LQWeights
    noise: LQWeights


def neutral_tradeoff(plant: Realization, random: np.random.Generator | None = None) -> Tradeoff:
    """Unit weights on the natural plant, or random ones around those."""
    scale, balanced = plant.natural_scale, plant.natural

    def weights(states: Array, ports: Array) -> LQWeights:
        if random is not None:
            states = states * np.exp(random.standard_normal(len(states)))
            ports = ports * np.exp(random.standard_normal(len(ports)) + 1.5 * random.standard_normal())
        return LQWeights(np.diag(states**2), np.diag(ports**2))

    noise = weights(scale, 1 / (balanced.output_units * balanced.speed))
    return Tradeoff(weights(1 / scale, 1 / balanced.input_units), noise)


def channel_tradeoff(plant: Realization, fraction: float = 1e-6) -> Tradeoff:
    """The weights that w and z stand for, with this fraction of neutral ones to make them definite."""

    def weights(C: Array, D: Array, neutral: LQWeights) -> LQWeights:
        Q, R = C.T @ C, D.T @ D
        level = (Q.diagonal() / neutral.Q.diagonal()).mean() or 1.0
        extra = 0.0 if is_definite(R) else math.sqrt(fraction)
        return LQWeights(Q + fraction * level * neutral.Q, R + extra * level * neutral.R, C.T @ D)

    control, noise = neutral_tradeoff(plant)
    return Tradeoff(weights(plant.C1, plant.D12, control), weights(plant.B1.T, plant.D21.T, noise))


def regularized(weights: LQWeights, fraction: float) -> LQWeights:
    """Weights that are certain to be definite."""
    Q, R = (add_to_diagonal(X, fraction * positive_diagonal(X)) for X in weights[:2])
    return LQWeights(Q, R, weights.N)


def regulator_guess(setting: Setting, tradeoff: Tradeoff, index: int = 0) -> Array | None:
    """The Riccati gain or the LQG controller of one plant, cut down to the order and the structure."""
    plant, structure = realization_of(setting.given[index]), setting.structure
    if (control := regulator(plant.A, plant.B, *tradeoff.control, plant.domain)) is None:
        return None
    if not setting.order:
        return nearest_gain(plant, structure, control.gain, tradeoff.noise.Q)
    if (estimator := regulator(plant.A.T, plant.C.T, *tradeoff.noise, plant.domain)) is None:
        return None
    F, L = control.gain, estimator.gain.T
    lqg = FullOrder(plant.A - plant.B @ F - L @ plant.C, L, F, 0 * plant.D.T, control.value, estimator.value)
    K = from_full_order(setting, lqg, index)
    return None if K is None else structure.project(K)


def from_full_order(setting: Setting, controller: FullOrder, index: int = 0) -> Array | None:
    """The gain of a full-order controller, truncated or padded to the order. It may be off the structure."""
    A, B, C, D, P, Y = controller
    if setting.order < len(A):
        A, B, C = balanced_truncation(A, B, C, P, Y, order=setting.order)
        if setting.order and not len(A):  # a controller without couplings is a saddle point, and no start
            return None
    K = padded(gain_of(A, B, C, D), setting.order - len(A), setting.dt, setting.speed)
    return with_feedthrough(K, realization_of(setting.plants[index]).D)


def zero_guess(setting: Setting) -> Array:
    """No feedback but what the structure fixes; a dynamic controller gets stable poles."""
    (m, p), order = setting.structure.shape, setting.order
    return setting.structure.project(
        padded(np.zeros((m - order, p - order)), order, setting.dt, setting.speed if order else 1)
    )


def grown_guess(
    setting: Setting, K: Array, random: np.random.Generator, size: float, rate: float | None = None
) -> Array:
    """A controller of lower order, with more states at a given or a random speed, coupled with strength
    `size`."""
    plant, extra = realization_of(setting.given[0]).natural, setting.structure.shape[0] - len(K)
    rates = abs(plant.domain.as_continuous(plant.poles))
    rates = rates[rates > 1e-6 * rates.max()]
    rate = rate or (random.choice(np.sort(rates)) if len(rates) else plant.speed) * math.exp(
        random.standard_normal()
    )
    grown, (m, p) = padded(K, extra, setting.dt, rate), plant.D.T.shape
    root = size * math.sqrt(min(rate, 1.0) if plant.domain.discrete else rate)
    grown[:m, K.shape[1] :] = root * plant.input_units[:, None] * random.standard_normal((m, extra))
    grown[len(K) :, :p] = root * plant.output_units * random.standard_normal((extra, p))
    return setting.structure.project(grown)


def random_guess(setting: Setting, random: np.random.Generator) -> Array:
    """A random gain, of a size that suits the plant."""
    size = 10 ** random.uniform(-2, 1)
    K = random_gain(setting.natural[0], setting.structure, random, size)
    if setting.order:
        return grown_guess(setting, K[: -setting.order, : -setting.order], random, math.sqrt(size))
    return K


def cheap_starts(setting: Setting) -> int:
    """How many starts a smooth cost can afford."""
    return 12 if setting.states <= 30 else 6 if setting.states <= 70 else 2 if setting.states <= 130 else 1


def standard_guess(
    cost: Cost, tradeoff: Callable[[], Tradeoff], number: int, random: np.random.Generator
) -> Array:
    """First the regulator of `tradeoff`, then zero, then in turn a random regulator and the best of many
    draws."""
    setting = cost.setting
    if number == 1 and not setting.order:
        return zero_guess(setting)
    if number % 2 or (setting.order and number % 4):
        if number % 8 == 5 + 2 * bool(setting.order) or setting.states > DRAWS_UP_TO:
            return random_guess(setting, random)
        if number % 4 == 3 and not setting.order:
            return strong_guess(cost, drawn_gains(setting, random, 4 * DRAWS[0]))
        return screened_guess(cost, drawn_gains(setting, random, DRAWS[bool(setting.order)]))
    index = number // 2 % len(setting.given)
    weights = neutral_tradeoff(realization_of(setting.given[index]), random) if number else tradeoff()
    if (K := regulator_guess(setting, weights, index)) is None:
        return random_guess(setting, random)
    if not setting.order and not cost.admits(K):
        # A gentler version is often stabilizing, and a far better start than the homotopy's.
        gentler = (setting.structure.project(share * K) for share in (0.5, 0.2, 0.05) if not number)
        return _tamed(setting, next(filter(cost.admits, gentler), K))
    return K


def _tamed(setting: Setting, K: Array) -> Array:
    """K, or the share of it that is not far more unstable than no feedback.

    Outputs that are nearly dependent can imitate a state feedback only with huge gains, and the homotopy
    would spend all its rounds undoing those.
    """
    floor = 10 * min(setting.margin(zero_guess(setting)), -setting.rates[0])
    shares = (setting.structure.project(share * K) for share in np.logspace(0, -6, 7))
    return next((each for each in shares if setting.margin(each) >= floor), K)
