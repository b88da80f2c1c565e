"""Dynamic controllers as static gains, and the closed loop as a system.

The controller ``xk' = Ak xk + Bk y``, ``u = -(Ck xk + Dk y)`` is the gain ``[[Dk, Ck], [Bk, Ak]]``
of a plant with xk among its states and measurements.
"""

from __future__ import annotations

from typing import Protocol, TypeAlias, cast

import numpy as np
import scipy.sparse

from ..checks import Array, MatrixLike, Sparse, as_array, as_matrix, shape_error
from ..errors import warn
from ..linalg.domain import same_sample_time
from ..linalg.frequency.level_set import System
from .forms import plant_of, realization_of
from .loop import Loop, ill_posed_error, loop_inverse
from .matrices import dense, is_large
from .plant import Plant, PlantLike, as_plant, replaced
from .statespace import StateSpace, SystemLike, as_state_space, standard_form


def augment(plant: Plant, order: int) -> Plant:
    """The dense plant whose static gains are the controllers of this order."""
    return plant_of(realization_of(plant).augmented(order), plant.dt) if order else plant


def controller_of(K: Array, order: int, dt: float | bool) -> StateSpace:
    """The system from y to -u."""
    m, p = K.shape[0] - order, K.shape[1] - order
    return StateSpace(K[m:, p:], K[m:, :p], K[:m, p:], K[:m, :p], dt=dt)


def static_controller(K: Array | Sparse, dt: float | bool) -> StateSpace:
    """The system from y to -u of a static gain, which may be sparse."""
    m, p = K.shape
    return StateSpace(np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), K, dt=dt)


def gain_of(Ak: Array, Bk: Array, Ck: Array, Dk: Array) -> Array:
    """The static gain that stands for a controller."""
    return np.block([[Dk, Ck], [Bk, Ak]])


def padded(K: Array, extra: int, dt: float | bool, rate: float = 1.0) -> Array:
    """The gain of an equivalent controller with `extra` more states, which are stable and uncontrollable."""
    K = np.pad(K, (0, extra))
    rates = rate * np.arange(1, extra + 1)
    K[len(K) - extra :, K.shape[1] - extra :] = np.diag(np.exp(-rates) if dt else -rates)
    return K


def with_feedthrough(K: Array, D: Array) -> Array | None:
    """The gain that acts on a plant with feedthrough D as K acts on the plant without it."""
    inverse = loop_inverse(K, -D)
    return None if inverse is None else inverse @ K


def without_feedthrough(K: Array, D: Array) -> Array | None:
    """The inverse of `with_feedthrough`."""
    return with_feedthrough(K, -D)


class HasGain(Protocol):
    """An earlier design."""

    @property
    def gain(self) -> Array: ...


#: A gain, an earlier design, or the system from y to -u.
ControllerLike: TypeAlias = MatrixLike | HasGain | SystemLike


def as_controller(name: str, controller: ControllerLike, dt: float | bool) -> Array | System:
    """A gain as an array, or a system's matrices. A system must have the plant's sample time."""
    given = getattr(controller, "controller", controller)
    if not hasattr(given, "dt"):
        return as_array(name, getattr(given, "gain", given))
    system = as_state_space(cast(SystemLike, given))
    if system.A.shape[0] and not same_sample_time(system.dt, dt):
        warn(
            f"{name} has the sample time {system.dt}, and the plant has {dt} (0 is continuous time). Its "
            "matrices are used as they are, which makes it another controller; discretize or resample it "
            "first"
        )
    return standard_form(system, name)


def close_loop(plant: PlantLike, K: ControllerLike) -> StateSpace:
    """Close a plant's loop by ``u = -K y``, and return the system from w to z.

    A plant without w gets one added to each input; without z, it is y.

    Parameters
    ----------
    plant : Plant
        The plant.
    K : array_like, Design or system
        A gain ``[[Dk, Ck], [Bk, Ak]]`` of any order, an earlier design, or the system from y to -u.

    Returns
    -------
    StateSpace
        The closed loop, which need not be stable.

    Raises
    ------
    InputError
        If the controller does not fit the plant, or the loop is ill-posed.

    See Also
    --------
    h2_norm, hinf_norm

    Examples
    --------
    >>> stabman.close_loop(stabman.Plant(1, 1), 3).A
    array([[-2.]])
    """
    plant = as_plant(plant)
    found = as_controller("K", K, plant.dt)
    if isinstance(found, tuple) and found[3].shape != plant.D.T.shape:
        raise shape_error("the controller's D", found[3].shape, *plant.D.T.shape)
    K = gain_of(*found) if isinstance(found, tuple) else found
    order = max(len(K) - plant.n_controls, 0) if K.ndim == 2 else 0
    K = as_matrix("K", K, plant.n_controls + order, plant.n_measurements + order)
    if plant.B1 is None:
        plant = replaced(plant, B1=plant.B, D21=plant.D, D11=plant.D12)
    if plant.C1 is None:
        plant = replaced(plant, C1=plant.C, D12=plant.D, D11=plant.D21)
    if is_large(plant.A):
        return _bordered(plant, controller_of(K, order, plant.dt))
    loop = Loop(realization_of(augment(plant, order)), K)
    if not loop.well_posed:
        raise ill_posed_error()
    return StateSpace(loop.F, loop.B1, loop.C1, loop.clean_D11, dt=plant.dt)


def _bordered(plant: Plant, k: StateSpace) -> StateSpace:
    """The sparse loop in x, xk and u. As u stays a variable, the feedback borders A and never fills it."""
    n, m = plant.B.shape
    order = len(k.A)
    sparse = scipy.sparse.csc_array
    if loop_inverse(k.D, plant.D) is None:
        raise ill_posed_error()
    border = np.block([[k.B @ plant.C, k.A, k.B @ plant.D], [k.D @ plant.C, k.C, np.eye(m) + k.D @ plant.D]])
    top = scipy.sparse.hstack([plant.A, sparse((n, order)), sparse(plant.B)])
    E = scipy.sparse.eye_array(n) if plant.E is None else plant.E
    return StateSpace(
        scipy.sparse.vstack([top, sparse(border)]),
        np.vstack([dense(plant.B1), k.B @ plant.D21, k.D @ plant.D21]),
        np.hstack([dense(plant.C1), np.zeros((len(plant.D12), order)), plant.D12]),
        plant.D11,
        dt=plant.dt,
        E=scipy.sparse.block_diag([E, sparse(np.diag([1.0] * order + [0.0] * m))]),
    )
