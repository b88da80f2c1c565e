"""A first stabilizing gain, for `random_point`. `stabilize` searches harder, with the layers above."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize

from ..checks import Array
from ..errors import StabilizationError
from ..linalg.riccati import regulator
from ..linalg.spectrum import growth_and_gradient
from ..systems.dynamic import gain_of, padded, with_feedthrough
from ..systems.loop import Loop
from ..systems.realization import Realization
from ..systems.reduction.balanced import balanced_truncation
from .gram import gram_solver
from .gramian import Gramian
from .structure import Structure, space_of

RESTARTS = 20


def nearest_gain(plant: Realization, structure: Structure, state_gain: Array, covariance: Array) -> Array:
    """The structured gain whose input is closest, in mean square, to that of a state feedback."""
    Y = Gramian.of(Loop(plant.state_feedback(), state_gain), covariance).Y
    space, W = space_of(structure), plant.C @ Y @ plant.C.T
    target = state_gain @ Y @ plant.C.T - structure.offset @ W
    K = structure.offset + space.matrix(gram_solver(space, W, exact=False)(space.coordinates(target)))
    direct = with_feedthrough(K, plant.D) if plant.has_feedthrough else K
    return K if direct is None else structure.offset + space.project(direct)


def find_anchor(plants: Sequence[Realization], structure: Structure) -> Array:
    """A gain on the structure that stabilizes all the plants. The search is deterministic."""
    for K in _candidates(plants, structure):
        if all(Loop(plant, K).stable for plant in plants):
            return K
    raise StabilizationError(
        "random_point found no stabilizing gain to start from; stabilize(plant, structure=...) searches "
        "harder, and its gain can be given to an optimizer as initial_point"
    )


def _observer_based(plant: Realization, structure: Structure) -> Array | None:
    """An LQG controller, cut down or padded to the order."""
    k, (p, m) = plant.order, np.subtract(plant.D.shape, plant.order)
    A, B, C, n = plant.A[:-k, :-k], plant.B[:-k, :m], plant.C[:p, :-k], len(plant.A) - k
    control, estimator = (
        regulator(X, Y, np.eye(n), np.eye(Y.shape[1]), None, plant.domain) for X, Y in ((A, B), (A.T, C.T))
    )
    if control is None or estimator is None:
        return None
    F, L = control.gain, estimator.gain.T
    lqg = A - B @ F - L @ (C - plant.D[:p, :m] @ F), L, F
    Ak, Bk, Ck = balanced_truncation(*lqg, control.value, estimator.value, order=k)
    return structure.project(
        padded(gain_of(Ak, Bk, Ck, np.zeros((m, p))), k - len(Ak), plant.domain.discrete)
    )


def _candidates(plants: Sequence[Realization], structure: Structure) -> Iterator[Array]:
    yield structure.offset.copy()
    plant = plants[0]
    (n, m), space = plant.B.shape, space_of(structure)
    start = np.zeros(space.dimension)
    if (best := regulator(plant.A, plant.B, np.eye(n), np.eye(m), None, plant.domain)) is not None:
        yield (K := nearest_gain(plant, structure, best.gain, np.eye(n)))
        start = space.coordinates(K)

    if plant.order and (lqg := _observer_based(plant, structure)) is not None:
        yield lqg
        start = space.coordinates(lqg)

    def growth(x: Array) -> tuple[float, Array]:
        loops = [Loop(plant, structure.offset + space.matrix(x)) for plant in plants]
        if not all(loop.defined for loop in loops):
            return 1e100, np.zeros_like(x)
        value, gradient = max(
            (growth_and_gradient(loop.F, loop.B, loop.C, plant.domain) for loop in loops),
            key=lambda pair: pair[0],
        )
        return value, space.coordinates(gradient)

    def stop_when_stable(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun < -1e-3:
            raise StopIteration

    random = np.random.default_rng(0)
    for attempt in range(RESTARTS if space.dimension else 0):
        x = start + attempt * random.standard_normal(space.dimension) / 4
        found = scipy.optimize.minimize(growth, x, jac=True, method="L-BFGS-B", callback=stop_when_stable)
        yield structure.offset + space.matrix(found.x)
