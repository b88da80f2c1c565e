"""A dynamic controller has many realizations, and a structure holds only some of them."""

import numpy as np
import scipy.optimize

from ..checks import Array
from ..errors import warn
from ..linalg.frequency.level_set import System
from ..linalg.spectrum import eigenvalues_of
from .structure import Structure, space_of

#: Two controllers count as one if their responses agree to this relative tolerance.
SAME_RESPONSE = 1e-9
ATTEMPTS = 8
MAX_PARAMETERS = 200


def generic_gain(structure: Structure, seed: int = 0) -> Array:
    """A gain of the structure with no special property."""
    return structure.offset + space_of(structure).matrix(
        np.random.default_rng(seed).uniform(-1, 1, structure.dimension)
    )


def warn_of_idle_states(structure: Structure, order: int) -> None:
    """Warn if the structure cuts some of the controller's states off from the measurements or the inputs."""
    links = generic_gain(structure) != 0
    m, p = np.subtract(structure.shape, order)
    reached = links[m:, :p].any(axis=1)
    seen = links[:m, p:].any(axis=0)
    for _ in range(order if not (reached & seen).all() else 0):
        reached = reached | links[m:, p:] @ reached
        seen = seen | seen @ links[m:, p:]
    if idle := int((~(reached & seen)).sum()):
        warn(
            f"in this structure nothing reaches {idle} of the controller's {order} states, or they reach "
            f"no input, so in effect its order is {order - idle}. A structure is of [[Dk, Ck], [Bk, Ak]]: "
            "each state needs entries in Bk and Ck"
        )


def realization_on(structure: Structure, start: Array, controller: System) -> Array | None:
    """A gain of the structure with the controller's transfer function, if one is found.

    The free entries are fitted to the response at more points than can tell two controllers of this order
    apart.
    """
    A, _, _, D = controller
    space = space_of(structure)
    m, p = D.shape
    order = len(start) - len(D)
    if not order or not 0 < space.dimension <= MAX_PARAMETERS:
        return None
    rates = abs(np.concatenate([eigenvalues_of(A), eigenvalues_of(structure.offset[m:, p:])]))
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    points = np.geomspace(rates.min() / 5, 5 * rates.max(), 2 * order + 2) * np.exp(1.3j)

    def closures(K: Array) -> tuple[Array, Array, Array]:
        """The response, which a change V of the gain changes by ``left V right``."""
        inverse = np.linalg.inv(points[:, None, None] * np.eye(order) - K[m:, p:])
        left = np.concatenate([np.broadcast_to(np.eye(m), (len(points), m, m)), K[:m, p:] @ inverse], axis=2)
        right = np.concatenate([np.broadcast_to(np.eye(p), (len(points), p, p)), inverse @ K[m:, :p]], axis=1)
        return K[:m] @ right, left, right

    target = closures(start)[0]
    sizes = np.linalg.norm(target, axis=(1, 2), keepdims=True) + 1e-300
    basis = space.basis()

    def misfit(x: Array) -> Array:
        return ((closures(structure.offset + space.matrix(x))[0] - target) / sizes).ravel().view(float)

    def slopes(x: Array) -> Array:
        _, left, right = closures(structure.offset + space.matrix(x))
        return (left @ basis[:, None] @ right / sizes).reshape(len(basis), -1).view(float).T

    for attempt in range(ATTEMPTS):
        x = space.coordinates(start + attempt * abs(start).mean() * generic_gain(structure, attempt))
        fit = scipy.optimize.least_squares(
            misfit, x, slopes, x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=None, max_nfev=200
        )
        if abs(fit.fun).max() <= SAME_RESPONSE:
            return structure.offset + space.matrix(fit.x)
    return None
