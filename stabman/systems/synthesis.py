"""The optimal controllers of full order, for regular problems: lower bounds, and starts."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..checks import Array, is_definite
from ..linalg.dense import largest_singular_value, norm, sym
from ..linalg.equations.riccati import regulator
from ..linalg.frequency.level_set import to_continuous, to_discrete
from ..linalg.spectrum import eigenvalues_of
from .realization import Realization

#: A Hamiltonian's eigenvalue is surely off the axis at a distance of this fraction of its norm. Near zero,
#: eigenvalues come in close pairs, which rounding moves by the square root of the precision.
RESOLVED = 5e-8


class FullOrder(NamedTuple):
    """A controller from y to -u for the plant without its D. P and Y rank its states, as Gramians do."""

    A: Array
    B: Array
    C: Array
    D: Array
    P: Array
    Y: Array


def lqg_controller(plant: Realization, *, direct: bool) -> FullOrder | None:
    """The H2-optimal controller, with or without a `direct` term; None if it is not attained."""
    A, B, C, B1, C1 = plant.A, plant.B, plant.C, plant.B1, plant.C1
    D11, D12, D21 = plant.D11, plant.D12, plant.D21
    control = regulator(A, B, C1.T @ C1, D12.T @ D12, C1.T @ D12, plant.domain)
    estimator = regulator(A.T, C.T, B1 @ B1.T, D21 @ D21.T, B1 @ D21.T, plant.domain)
    if control is None or estimator is None or not (control.attained and estimator.attained):
        return None
    F, P, _ = control
    L = estimator.gain.T
    Y = estimator.value
    Dk = np.zeros(plant.D.T.shape)
    target = D12.T @ D11 @ D21.T
    if direct:
        left = plant.domain.input_curvature(D12.T @ D12, B, P)
        right = plant.domain.input_curvature(D21 @ D21.T, C.T, Y)
        if plant.domain.discrete:
            target = target + B.T @ P @ B1 @ D21.T + left @ F @ Y @ C.T
        Dk = np.linalg.pinv(left) @ target @ np.linalg.pinv(right)
    return FullOrder(A - B @ (F - Dk @ C) - L @ C, L - B @ Dk, F - Dk @ C, Dk, P, Y)


class HinfSynthesis:
    """The two Riccati equations of Glover and Doyle, at any level. Discrete time goes by the bilinear map."""

    def __init__(self, plant: Realization) -> None:
        z, w = plant.D11.shape
        plant = plant.natural
        joint = plant.A, *replace(plant, D=0 * plant.D).joint()
        self._discrete = plant.domain.discrete
        self.regular = not self._discrete or bool(abs(np.linalg.eigvals(plant.A) + 1).min() > 1e-6)
        A, B, C, D = to_continuous(*joint) if self._discrete and self.regular else joint
        D12, D21 = D[:z, w:], D[z:, :w]
        self.regular = self.regular and is_definite(D12.T @ D12) and is_definite(D21 @ D21.T)
        if self.regular:  # change the bases of the ports so that D12 = [0; I] and D21 = [0, I]
            Uz, self._inputs = _normalizer(D12)
            Uw, outputs = _normalizer(D21.T)
            left = scipy.linalg.block_diag(Uz.T, outputs.T)
            right = scipy.linalg.block_diag(Uw, self._inputs)
            self._outputs = outputs.T
            self._D22 = D[z:, w:]
            self._ports = (z, w)
            self._A = A
            self._B = B @ right
            self._C = left @ C
            self._D = left @ D @ right

    def optimum(self) -> float | None:
        """The largest level found infeasible by bisection, which ends within 1e-7 of a feasible one."""
        if not self.regular:
            return None
        high = next(
            (level for level in 10.0 ** np.arange(0, 15, 2) if self.controller(level) is not None), None
        )
        if high is None:
            return None
        low = next(
            (level for level in high / 10.0 ** np.arange(2, 16, 2) if self.controller(level) is None), 0.0
        )
        while low and high > low * (1 + 1e-7):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self.controller(middle) is None else (low, middle)
        return low

    def resolves(self, level: float) -> bool:
        """Whether rounding leaves the Hamiltonians' slowest eigenvalues on their sides of the axis."""
        A, B, C, D, (z, w) = self._A, self._B, self._C, self._D, self._ports
        games = (A, B, C[:z], D[:z], w), (A.T, C.T, B[:, :w].T, D[:, :w].T, z)
        hamiltonians = (_hamiltonian(*game, level)[0] for game in games)
        return all(abs(eigenvalues_of(H).real).min() > RESOLVED * norm(H) for H in hamiltonians)

    def controller(self, level: float) -> FullOrder | None:
        """The central controller whose closed-loop norm is below `level`; None if there is none."""
        A, B, C, D, (z, w) = self._A, self._B, self._C, self._D, self._ports
        # The outputs that u misses, the inputs that y misses.
        i = z - (B.shape[1] - w)
        j = w - (len(C) - z)
        if level <= max(largest_singular_value(D[:i, :w]), largest_singular_value(D[:z, :j])) * (1 + 1e-12):
            return None
        if (control := _game(A, B, C[:z], D[:z], w, level)) is None:
            return None
        if (estimator := _game(A.T, C.T, B[:, :w].T, D[:, :w].T, z, level)) is None:
            return None
        X, F = control
        Y = estimator[0]
        L = estimator[1].T
        if abs(np.linalg.eigvals(X @ Y)).max() >= level**2 * (1 - 1e-12):
            return None
        corner = D[:i, :j]
        Dk = (
            -D[i:z, :j] @ corner.T @ np.linalg.solve(level**2 * np.eye(i) - corner @ corner.T, D[:i, j:w])
            - D[i:z, j:w]
        )
        seen = C[z:] + F[j:w]
        Bk = np.linalg.solve(np.eye(len(A)) - Y @ X / level**2, (B[:, w:] + L[:, i:z]) @ Dk - L[:, z:])
        Ak = A + B @ F - Bk @ seen
        Ck = F[w:] - Dk @ seen
        Bk = Bk @ self._outputs
        Ck = -self._inputs @ Ck
        Dk = -self._inputs @ Dk @ self._outputs
        if self._discrete:  # the bilinear map gave the plant a feedthrough, which the controller must undo
            undo = np.linalg.pinv(np.eye(len(Dk)) - Dk @ self._D22)
            Ck = undo @ Ck
            Dk = undo @ Dk
            leak = Bk @ self._D22
            Ak, Bk, Ck, Dk = to_discrete(Ak + leak @ Ck, Bk + leak @ Dk, Ck, Dk)
        return FullOrder(Ak, Bk, Ck, Dk, X, Y)


def hinf_bound(plant: Realization) -> float | None:
    """A norm that no controller beats: the optimum, or if rounding blurs that, the optimum of a shifted
    plant.

    A near-integrator in a weight puts eigenvalues where rounding can make a feasible level look infeasible.
    Shifting the plant moves them away, and cannot raise the optimum: it takes each norm over less of the
    plane.
    """
    speed = plant.balanced().speed
    for fraction in (0, *10.0 ** np.arange(-8, -2)):
        synthesis = HinfSynthesis(plant.shifted(fraction * speed))
        if not synthesis.regular:
            return None
        level = synthesis.optimum()
        if level is not None and (not level or synthesis.resolves(2 * level)):
            return level
    return None


def _normalizer(D: Array) -> tuple[Array, Array]:
    """An orthogonal U and a square S with ``U' D S = [0; I]``."""
    U, values, Vt = np.linalg.svd(D)
    return np.roll(U, -len(values), axis=1), Vt.T / values


def _hamiltonian(A: Array, B: Array, C: Array, D: Array, w: int, level: float) -> tuple[Array, float, Array]:
    """The game's Hamiltonian, the unit of its X, and the inverse of its input weight."""
    scale = np.where(np.arange(B.shape[1]) < w, 1 / level, 1.0)
    B, D = B * scale, D * scale
    inverse = np.linalg.pinv(D.T @ D - np.diag(np.arange(len(scale)) < w), rcond=1e-15)
    closed = A - B @ inverse @ D.T @ C
    G = B @ inverse @ B.T
    Q = C.T @ C - C.T @ D @ inverse @ D.T @ C
    unit = math.sqrt((norm(Q) + norm(C) ** 2) / norm(G)) if G.any() and C.any() else 1.0
    return np.block([[closed, -G * unit], [-Q / unit, -closed.T]]), unit, scale[:, None] * inverse * scale


def _game(A: Array, B: Array, C: Array, D: Array, w: int, level: float) -> tuple[Array, Array] | None:
    """The stabilizing semidefinite X and the saddle-point feedback; the first w inputs are the opponent's."""
    n = len(A)
    hamiltonian, unit, inverse = _hamiltonian(A, B, C, D, w, level)
    try:
        T, U, stable = scipy.linalg.schur(hamiltonian, sort="lhp")
        poles = np.linalg.eigvals(T[:n, :n])
        if stable != n or (abs(poles.real) <= 1e-9 * abs(poles) + 1e-14 * norm(hamiltonian)).any():
            return None
        X = sym(np.linalg.solve(U[:n, :n].T, U[n:, :n].T)) / 2
    except np.linalg.LinAlgError:
        return None
    if np.linalg.eigvalsh(X)[0] < -1e-6 * (1 + norm(X)):  # past the limit it comes back from infinity
        return None
    return unit * X, -inverse @ (D.T @ C + B.T @ X * unit)
