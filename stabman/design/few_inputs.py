"""LQR on a large sparse plant with few inputs and a state weight of low rank. The gain is dense."""

import time

import numpy as np
import scipy.sparse

from ..caching import lazy
from ..checks import Array, MatrixLike, as_matrix, as_weight, frozen, require_semidefinite
from ..errors import InputError, StabilizationError
from ..linalg.dense import norm, semidefinite_root
from ..linalg.domain import domain_of
from ..linalg.sparse.march import algebraic_rows
from ..linalg.sparse.riccati import LowRankRiccati
from ..optimizers.result import Interrupted, Iteration, Status
from ..search.options import Options
from ..search.progress import Progress
from ..systems.dynamic import close_loop
from ..systems.forms import sampled_of
from ..systems.matrices import dense, is_zero
from ..systems.network import Network, by_rows
from ..systems.plant import Plant, replaced
from ..systems.reduction.sparse_loop import SparseLoop
from ..systems.reduction.surrogate import Surrogate
from ..systems.statespace import StateSpace
from ..systems.weights import sparse_root
from .probed import ProbedDesign
from .result import Design

NEEDS_STATES = (
    "state feedback on a large plant needs an invertible E, and D = 0; otherwise give C a few outputs, put "
    "the weights in C1, and use design_h2"
)


class RiccatiDesign(ProbedDesign):
    """Its plant has the w and z of `closed_loop`, and measures the whole state."""

    @lazy
    def lower_bound(self) -> float | None:
        return self.cost if self.converged else None

    @lazy
    def _measuring_the_input(self) -> Plant:
        """Its measurement is ``K x``, so the identity closes it."""
        return replaced(self._plant, C=self._gain, D=None, D21=None)

    @lazy
    def stability_margin(self) -> float:
        plant = self._measuring_the_input
        loop = SparseLoop(plant, Surrogate(sampled_of(plant)), np.eye(plant.n_controls))
        return loop.domain.margin(loop.poles)

    @lazy
    def closed_loop(self) -> StateSpace:
        return close_loop(self._measuring_the_input, np.eye(self._plant.n_controls))


def cost_channels(C: Array, R: Array, N: Array) -> tuple[Array, Array]:
    """C1 and D12 with ``|z|^2 = |C x|^2 + 2 x'Nu + u'Ru``."""
    inside = np.linalg.lstsq(C.T, N)[0] if len(C) else np.zeros((0, len(R)))
    name = "the joint weight [[Q, N], [N', R]]"
    if norm(C.T @ inside - N) > 1e-8 * norm(N):
        raise InputError(f"{name} is indefinite, as N weights states that Q does not")
    require_semidefinite(name, np.block([[np.eye(len(C)), inside], [inside.T, R]]))
    return np.pad(C, ((0, len(R)), (0, 0))), np.vstack([inside, semidefinite_root(R - inside.T @ inside)])


def design_riccati(
    plant: Plant,
    C: Array,
    R: MatrixLike,
    N: MatrixLike | None,
    covariance: MatrixLike | None,
    options: Options,
) -> Design:
    """The optimal state feedback for the weight ``C'C``."""
    n, m = plant.B.shape
    R = as_weight("R", R, m, definite=not plant.dt)
    N = np.zeros((n, m)) if N is None else as_matrix("N", N, n, m)
    C1, D12 = cost_channels(C, R, N)
    root = None if covariance is None else sparse_root("covariance", covariance, n)
    E = by_rows(scipy.sparse.eye_array(n) if plant.E is None else plant.E)
    if algebraic_rows(E).any() or not is_zero(plant.D):
        raise InputError(NEEDS_STATES)

    equation = LowRankRiccati(by_rows(plant.A), E, dense(plant.B), (C, R, N), root, domain_of(plant.dt))
    with Progress("LQR design", None, options.progress, "round") as progress:
        rounds = _Rounds(options, progress)
        try:
            found = equation.solve(options.random(0), options.deadline, rounds.watch)
        except KeyboardInterrupt:
            raise Interrupted from None
    status = rounds.status or (
        Status.MAX_TIME if time.monotonic() > options.deadline else Status.MAX_ITERATIONS
    )
    if found is None or not found.decay.passed:
        if not Network.of(plant).is_semi_explicit:  # that takes a factorization, so only a failure asks
            raise InputError(NEEDS_STATES)
        where = "" if found is None else f", such as one in state {found.decay.state}"
        if found is not None and not found.has_settled:
            raise StabilizationError(
                f"the gain was not stabilizing yet when the rounds ended: {status.explanation}"
            )
        raise StabilizationError(
            "the Riccati equation has no stabilizing solution: no input reaches an unstable "
            f"mode{where}, or Q "
            "does not see one on the stability boundary"
        )

    rounds.record(found.gain, found.cost)
    if plant.C1 is None:
        plant = replaced(plant, C1=C1, D12=D12)
    status = Status.CONVERGED if found.has_settled else status
    return RiccatiDesign("LQR design", plant, found.gain, (found.cost, 0.0), status, rounds.history)


class _Rounds:
    """The history, the progress bar and the callback."""

    def __init__(self, options: Options, progress: Progress) -> None:
        self._options = options
        self._progress = progress
        self.history: list[Iteration] = []
        self.status: Status | None = None

    def record(self, gain: Array, cost: float) -> Iteration:
        moved = norm(gain - self.history[-1].point) if self.history else 0.0
        seconds = time.monotonic() - self._options.began
        self.history.append(
            Iteration(len(self.history), frozen(gain.copy()), cost, None, None, moved, seconds)
        )
        return self.history[-1]

    def watch(self, gain: Array, cost: float) -> bool:
        record = self.record(gain, cost)
        self._progress.advance(record.cost)
        if self._options.monitor is not None:
            self.status = self._options.monitor(record)
        return self.status is not None
