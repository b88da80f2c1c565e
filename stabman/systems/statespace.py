"""A linear system with one input and one output vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Matrix, MatrixLike, OptionalMatrix, as_choice, as_positive, import_extra
from ..errors import InputError
from ..linalg.dense import norm
from ..linalg.domain import as_sample_time, domain_of, held
from .algebra import tustin
from .matrices import Immutable, feedthrough, require_dense, side_matrix, state_matrices, without_mass
from .transfer.realize import from_polynomials, from_roots, realize
from .transfer.sections import Factored


class StateSpace(Immutable):
    """The system ``E x' = A x + B u``, ``y = C x + D u``.

    Parameters
    ----------
    A, B, C, D : array_like
        A may be scipy.sparse, or of shape (0, 0) for a static gain. D defaults to zero.
    dt : float or True
        0 for continuous time; True or the sample time for discrete time.
    E : array_like, optional
        The mass matrix; the identity by default.

    See Also
    --------
    Plant, h2_norm, hinf_norm

    Examples
    --------
    >>> stabman.StateSpace(-1, 1, 1).discretized(0.1, "zoh").A.round(4)
    array([[0.9048]])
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
        B = side_matrix("B", B, rows=A.shape[0])
        C = side_matrix("C", C, columns=A.shape[0])
        D = feedthrough("D", D, C.shape[0], B.shape[1])
        self.__dict__.update(A=A, B=B, C=C, D=D, E=E, dt=as_sample_time(dt))

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape
        return f"StateSpace(states={self.A.shape[0]}, inputs={inputs}, outputs={outputs}, dt={self.dt})"

    def discretized(self, dt: float, method: Literal["tustin", "zoh"] = "tustin") -> StateSpace:
        """Convert the system to discrete time.

        Parameters
        ----------
        dt : float
            The sample time.
        method : {"tustin", "zoh"}
            "tustin" puts ``2 (z - 1) / (dt (z + 1))`` for s, which keeps a controller's phase. "zoh" is exact
            for an input that is held between the samples.

        Returns
        -------
        StateSpace
            The system ``x[k+1] = A x[k] + B u[k]``, ``y[k] = C x[k] + D u[k]``.
        """
        if self.dt:
            raise InputError(
                f"the system is already in discrete time, with dt={self.dt}; "
                "use it as it is, or sample the continuous system"
            )
        dt = as_positive("dt", dt)
        as_choice("method", method, "tustin", "zoh")
        A, B, C, D = standard_form(self, "discretized")
        if not len(A):
            return StateSpace(A, B, C, D, dt=dt)
        if method == "zoh":
            return StateSpace(*held(A, B, dt), C, D, dt=dt)
        if abs(np.linalg.eigvals(A) * dt / 2 - 1).min() < 1e-10:
            raise InputError(
                f"Tustin's rule takes the pole at 2/dt = {2 / dt:g} to infinity; choose another dt"
            )
        return StateSpace(*tustin((A, B, C, D), dt), dt=dt)

    def to_control(self) -> Any:
        """Convert the system to a ``control.StateSpace``, with E eliminated."""
        control = import_extra("control", "control", "StateSpace.to_control")
        return control.ss(*(np.array(M) for M in standard_form(self, "to_control")), self.dt)

    def to_scipy(self) -> Any:
        """Convert the system to a ``scipy.signal.StateSpace``, with E eliminated."""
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


def as_state_space(system: SystemLike) -> StateSpace:
    """A system of ours, of python-control or of scipy.signal, as a `StateSpace`."""
    if isinstance(system, StateSpace):
        return system
    packages = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    part = partial(getattr, system)
    dt = getattr(system, "dt", 0) or 0
    if packages & {"scipy", "control"}:
        if all(hasattr(system, name) for name in "ABCD"):
            return StateSpace(part("A"), part("B"), part("C"), part("D"), dt=dt)
        if "control" in packages and hasattr(system, "den"):
            return realized(from_polynomials, (part("num"), part("den")), dt)
        if "scipy" in packages and hasattr(system, "den"):  # scipy.signal has one input
            tops = [[row] for row in np.atleast_2d(part("num"))]
            return realized(from_polynomials, (tops, [[part("den")]] * len(tops)), dt)
        if "scipy" in packages and hasattr(system, "gain"):
            zeros = [[row] for row in np.atleast_2d(part("zeros"))]
            gains = np.broadcast_to(np.reshape(part("gain"), (-1, 1)), (len(zeros), 1)).tolist()
            return realized(from_roots, (zeros, [[part("poles")]] * len(zeros), gains), dt)
    raise InputError(
        "expected a stabman StateSpace, or a python-control or scipy.signal state-space system or "
        f"transfer function, not {type(system).__name__}"
    )


def realized(
    factor: Callable[..., Factored], tables: Sequence[Sequence[Sequence[ArrayLike]]], dt: float | bool
) -> StateSpace:
    """The system whose entries `factor` makes from tables that are indexed by output and input."""
    domain = domain_of(dt)
    try:
        entries = [
            [factor(*parts, domain) for parts in zip(*rows, strict=True)]
            for rows in zip(*tables, strict=True)
        ]
        return StateSpace(*realize(entries, domain), dt=dt)
    except InputError as error:
        raise InputError(f"the transfer function has no state-space form: {error}") from None


def standard_form(system: StateSpace, operation: str) -> tuple[Array, Array, Array, Array]:
    """Dense matrices with E = I, for the operation that an error would name."""
    require_dense(system.A, operation)
    return without_mass(system.E, system.A, system.B, system.C, system.D)


def plain_matrices(system: SystemLike) -> tuple[Array, Array, Array, Array] | None:
    """The matrices of a small python-control state-space system, without copies or checks.

    None for any other system.
    """
    if type(system).__module__ != "control.statesp":
        return None
    fields = vars(system)
    if len(fields.get("A", ())) > 100:
        return None
    A, B, C, D = matrices = fields["A"], fields["B"], fields["C"], fields["D"]
    if all(X.dtype == float and math.isfinite(norm(X)) for X in (A, B, C, D)):
        return matrices
    return None
