"""A linear system with one input and one output vector."""

from typing import Any, Protocol, TypeAlias

import numpy as np

from ..checks import Array, Matrix, MatrixLike, OptionalMatrix, import_extra
from ..errors import InputError
from ..linalg.domain import as_sample_time
from .matrices import Immutable, feedthrough, require_dense, side_matrix, state_matrices, without_mass
from .transfer import realize_transfer_matrix


class StateSpace(Immutable):
    """The system ``E x' = A x + B u``, ``y = C x + D u``.

    Parameters
    ----------
    A, B, C, D : array_like
        A may be scipy.sparse, or of shape (0, 0) for a static gain. D defaults to zero.
    dt : float or True
        0 for continuous time; True or the sample time for discrete time.
    E : array_like, optional
        None stands for the identity.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Array
    E: OptionalMatrix
    dt: float | bool

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike | None = None,
        *,
        dt: float | bool = 0,
        E: MatrixLike | None = None,
    ) -> None:
        A, E = state_matrices(A, E)
        B, C = side_matrix("B", B, rows=A.shape[0]), side_matrix("C", C, columns=A.shape[0])
        D = feedthrough("D", D, C.shape[0], B.shape[1])
        self.__dict__.update(A=A, B=B, C=C, D=D, E=E, dt=as_sample_time(dt))

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape
        return f"StateSpace(states={self.A.shape[0]}, inputs={inputs}, outputs={outputs}, dt={self.dt})"

    def to_control(self) -> Any:
        """The same system as a ``control.StateSpace``, with E eliminated."""
        control = import_extra("control", "control", "StateSpace.to_control")
        return control.ss(*(np.array(M) for M in standard_form(self, "to_control")), self.dt)

    def to_scipy(self) -> Any:
        """The same system as a ``scipy.signal.StateSpace``, with E eliminated."""
        import scipy.signal  # slow to import, and rarely needed

        matrices = (np.array(M) for M in standard_form(self, "to_scipy"))
        return scipy.signal.StateSpace(*matrices, **({"dt": self.dt} if self.dt else {}))


class ControlSystem(Protocol):
    """A state-space system or transfer function of python-control."""

    def issiso(self) -> bool: ...


class ScipySystem(Protocol):
    """An ``lti`` or ``dlti`` system of scipy.signal."""

    @property
    def poles(self) -> Array: ...


SystemLike: TypeAlias = StateSpace | ControlSystem | ScipySystem


def as_state_space(system: Any) -> StateSpace:
    """A system of ours, of python-control or of scipy.signal, as a `StateSpace`."""
    if isinstance(system, StateSpace):
        return system
    packages = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    try:
        if "scipy" in packages and hasattr(system, "to_ss"):
            system = system.to_ss()
        elif "control" in packages and hasattr(system, "num"):
            return StateSpace(*realize_transfer_matrix(system.num, system.den), dt=system.dt or 0)
    except ValueError as error:
        raise InputError(f"the transfer function has no state-space form: {error}") from error
    if not packages & {"scipy", "control"} or not all(hasattr(system, name) for name in "ABCD"):
        raise InputError(
            "expected a stabman StateSpace, or a python-control or scipy.signal state-space system or "
            f"transfer function, not {type(system).__name__}"
        )
    return StateSpace(system.A, system.B, system.C, system.D, dt=system.dt or 0)


def standard_form(system: StateSpace, operation: str) -> tuple[Array, Array, Array, Array]:
    """Dense matrices with E = I, for the operation that an error would name."""
    require_dense(system.A, operation)
    return without_mass(system.E, system.A, system.B, system.C, system.D)
