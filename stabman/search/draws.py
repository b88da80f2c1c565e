"""Random controllers that know the loop's frequencies: many are evaluated, and the best becomes a start."""

import math
from collections.abc import Sequence

import numpy as np

from ..checks import Array
from ..geometry.realizations import generic_gain
from ..geometry.setting import Setting
from ..geometry.structure import space_of
from ..systems.forms import realization_of
from ..systems.response import resolvent_solve
from .homotopy import THIN
from .task import Cost

#: The frequencies at which a draw may have unit loop gain.
CROSSOVERS = 24


def drawn_gains(setting: Setting, random: np.random.Generator, count: int) -> list[Array]:
    """Gains of the structure, in pairs of opposite sign.

    Each is a matrix times a filter whose poles and zeros are log-uniform over the plant's range, scaled to
    about unit loop gain at a frequency that is drawn alike. Poles that the structure fixes stay where they
    are.
    """
    plant, structure, order = (
        realization_of(random.choice(np.array(setting.given))).natural,
        setting.structure,
        setting.order,
    )
    (p, m), (low, high), count = plant.D.shape, setting.rates, (count + 1) // 2
    inputs, outputs = plant.input_units[:, None], plant.output_units

    def placed(exponents: Array) -> Array:
        return np.exp(exponents) if plant.domain.discrete else exponents

    def rates(*shape: int) -> Array:
        return low * (high / low) ** random.uniform(size=(count, *shape))

    points = placed(np.geomspace(low, high, CROSSOVERS) * (0.05 + 1j))
    at = random.integers(CROSSOVERS, size=count)
    G = (
        np.array([plant.C @ resolvent_solve(plant.A, plant.B, s) + plant.D for s in points])[at]
        * outputs[:, None]
        * inputs.T
    )
    # Half of the matrices are random. The others invert the plant's strong directions.
    aligned = G.conj().mT @ np.linalg.inv(
        G @ G.conj().mT + np.eye(p) * (1e-100 + _sizes(G) ** 2 * 10 ** random.uniform(-4, 0, (count, 1, 1)))
    )
    aligned = (aligned * np.exp(1j * random.uniform(0, math.pi, (count, 1, 1)))).real
    K = np.zeros((count, *structure.shape))
    K[:, :m, :p] = np.where(
        random.uniform(size=(count, 1, 1)) < 0.5, random.standard_normal((count, m, p)), aligned
    )
    K[:, :m, :p] *= inputs * outputs
    right = np.broadcast_to(np.eye(p), (count, CROSSOVERS, p, p))
    if order:
        K[:, m:, p:] = placed(-(poles := rates(order)))[:, :, None] * np.eye(order)
        K[:, m:, :p] = np.sqrt(poles)[:, :, None] * random.standard_normal((count, order, p)) * outputs
        below = np.array([structure.project(each)[m:] for each in K])
        pencils = points[:, None, None] * np.eye(order) - below[:, None, :, p:]
        right = np.concatenate([right, np.linalg.solve(pencils, below[:, None, :, :p] + 0j)], axis=2)
        direct = bool(generic_gain(structure)[:m, :p].any())
        shape = np.log(points[:, None] - placed(-rates(1, order - 1 + direct))).sum(axis=2)
        shape -= np.log((signed := np.linalg.slogdet(pencils))[0]) + signed[1]
        wanted = np.exp(shape - shape.real.mean(axis=1, keepdims=True))[:, :, None, None]
        K[:, :m] = _fitted(
            right / abs(wanted) / outputs,
            wanted / abs(wanted) * K[:, None, :m, :p] / outputs,
            p * (not direct),
        )
        K[:, m:] = below
    free = np.array([space_of(structure).project(each) for each in K])
    loops = G @ (free[:, :m] @ right[np.arange(count), at] / inputs / outputs)
    factors = np.exp(random.standard_normal((count, 1, 1))) / (_sizes(loops) + 1e-100)
    top = np.arange(len(K[0]))[:, None] < m
    return [structure.project(each) for sign in (1, -1) for each in K * np.where(top, sign * factors, 1)]


def _sizes(stack: Array) -> Array:
    return np.linalg.norm(stack, axis=(1, 2), keepdims=True)


def _fitted(right: Array, wanted: Array, skipped: int) -> Array:
    """For each draw, the real rows X with ``X right`` nearest to `wanted` at all points; the first columns
    are 0."""
    right, wanted = (
        np.moveaxis(X, 1, 2).reshape(len(X), X.shape[2], -1) for X in (right[:, :, skipped:], wanted)
    )
    units = np.linalg.norm(right, axis=2, keepdims=True) + 1e-300
    right = right / units
    normal = (right @ right.conj().mT).real + 1e-12 * np.eye(right.shape[1])
    rows = (np.linalg.solve(normal, (right @ wanted.conj().mT).real) / units).mT
    return np.pad(rows, ((0, 0), (0, 0), (skipped, 0)))


def best_of(cost: Cost, gains: Sequence[Array]) -> Array | None:
    """The stabilizing gain of the least cost, with a price on broken limits; None if none is stabilizing."""
    evaluate, limits, ranked = cost.quick_problem().evaluate, cost.limits, []
    for K in gains:
        K = K if limits.box is None else limits.box.nearest(K)
        if (value := evaluate(K).value) < math.inf:
            ranked.append((value + abs(value) * min(limits.violation(K), 1e100) if limits else value, K))
    thin = THIN * cost.setting.speed
    return next(
        (K for _, K in sorted(ranked, key=lambda pair: pair[0]) if cost.setting.margin(K) >= thin), None
    )


def screened_guess(cost: Cost, gains: Sequence[Array]) -> Array:
    """The best of the gains, or else the least unstable of some."""
    return max(gains[::3], key=cost.setting.margin) if (K := best_of(cost, gains)) is None else K


def has_idle_state(K: Array, order: int) -> bool:
    """Whether nothing drives one of the controller's states, or it drives nothing."""
    links = K != 0
    np.fill_diagonal(links[len(K) - order :, K.shape[1] - order :], False)
    return bool(order) and not (links[-order:].any(axis=1) & links[:, -order:].any(axis=0)).all()


def shakes(setting: Setting, K: Array, random: np.random.Generator) -> list[Array]:
    """Gains around K. A state is woken through a product of Bk and Ck, so each comes with both signs."""
    gains, m = [], len(K) - setting.order
    for size in (0.3, 0.1, 0.03) * 3:
        change = (
            size
            * random.standard_normal(K.shape)
            * np.where(K != 0, abs(K) / 3, 0 if setting.chart else setting.gain_units)
        )
        gains += [K + change, K + np.vstack([-change[:m], change[m:]])]
    return [setting.structure.project(each) for each in gains]


def strong_guess(cost: Cost, gains: Sequence[Array]) -> Array:
    """The best of the larger gains, at a high multiple. Among plain draws a mild one nearly always wins."""
    setting = cost.setting
    larger = sorted(gains, key=setting.gain_size)[len(gains) // 2 :]
    for boost in (50, 5):
        if (K := best_of(cost, [setting.structure.project(boost * each) for each in larger])) is not None:
            return K
    return screened_guess(cost, gains)
