"""The linear-quadratic cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pymanopt

from ...checks import Array, MatrixLike, as_matrix, as_symmetric, as_weight, require_semidefinite
from ...errors import InputError
from ...geometry.design_problem import DesignProblem
from ...geometry.gramian import Gramian
from ...geometry.manifold import SecondOrderGains, covariances_of, dense_sets, design_problem_of, for_cost
from ...geometry.moments.gains import MomentGramian
from ...geometry.moments.problem import MomentProblem
from ...geometry.network.manifold import NetworkGains
from ...geometry.sets import StableSet
from ...geometry.subspace import Subspace
from ...linalg.dense import EPS, inner, sym
from ...linalg.equations.riccati import closed_loop_weight
from ...linalg.precise import Precise, value_residual
from ...systems.forms import realization_of
from ...systems.hidden_modes import Restriction
from ...systems.lists import PerPlant, for_each, require_horizon
from ...systems.loop import Loop
from ...systems.matrices import require_dense
from ...systems.moments.system import MomentSystem, stacked
from ...systems.plant import Plant
from ..combined import Over, as_over, combined
from ..evaluation import Evaluation, Value
from ..network.problem import NetworkProblem
from ..network.weights import regulator_cost
from ..problem import GainProblem, memoized, picklable, require_manifold
from .moments import MomentQuadratic
from .trace import Quadratic, SignedQuadratic

#: A cost whose rounding error may be above this fraction of it is corrected in higher precision.
SHARPENED_ABOVE = 1e-6
REFINEMENTS = 4


class LQWeights(NamedTuple):
    """The matrices of ``x'Qx + 2 x'Nu + u'Ru``."""

    Q: Array
    R: Array
    N: Array | None = None

    def padded(self, order: int) -> LQWeights:
        """The weights with zeros for a controller's states."""
        if not order:
            return self
        return type(self)(
            np.pad(self.Q, (0, order)),
            np.pad(self.R, (0, order)),
            None if self.N is None else np.pad(self.N, (0, order)),
        )

    def restricted(self, change: Restriction | None) -> LQWeights:
        """The weights on the states that remain when modes are set aside."""
        if change is None:
            return self
        Q, R, N = self
        return type(self)(change.right.T @ Q @ change.right, R, None if N is None else change.right.T @ N)

    def substituted(self, states: Array, inputs: Array) -> LQWeights:
        """The weights after a change to a new state z, where ``x = states z + inputs u``."""
        Q, R, N = self
        N = np.zeros(inputs.shape) if N is None else N
        return type(self)(
            sym(states.T @ Q @ states) / 2,
            R + sym(inputs.T @ (Q @ inputs / 2 + N)),
            states.T @ (Q @ inputs + N),
        )


class SignedWeights(LQWeights):
    """Weights whose joint matrix is indefinite, so that the cost may be negative. R is semidefinite."""

    __slots__ = ()


@picklable
def lqr_problem(
    M: SecondOrderGains | NetworkGains,
    Q: PerPlant,
    R: PerPlant,
    N: PerPlant | None = None,
    *,
    over: Over = "worst",
    terminal: PerPlant | None = None,
) -> pymanopt.Problem:
    r"""Build the problem whose cost is the expected sum or integral of ``x'Qx + 2 x'Nu + u'Ru``.

    .. math:: f(K) = \operatorname{trace}(P \Sigma), \qquad P = L(F', Q + C'K'RKC - NKC - C'K'N').

    The cost is inf outside the stabilizing set. Its gradient and Hessian product are in closed form.
    For several plants each weight may be a list, and `over` chooses the worst cost or the mean. For a
    plant with modes a list has a weight for each, and `terminal` weights the state at the end of M's horizon.

    Parameters
    ----------
    M : StabilizingGains
        The manifold, which holds the plant, the structure and the covariance of the initial state.
    Q, R : array_like
        The weights of the state and of the input. A number or a vector stands for a diagonal matrix.
    N : array_like, optional
        The cross weight.
    over : {"worst", "mean"}
        How the costs on a list of plants are combined.
    terminal : array_like, optional
        The weight of the state at the end of M's horizon.

    Returns
    -------
    pymanopt.Problem
        The problem on M, with its gradient and its Hessian product.

    Raises
    ------
    InputError
        If a weight has the wrong shape, or R is indefinite.

    See Also
    --------
    design_lqr, h2_problem, custom_problem

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.QRNPO().run(problem, initial_point=5).point.round(6)
    array([[2.]])
    """
    if isinstance(M, NetworkGains):
        require_horizon(False, terminal)
        Q, R, N = (cast(MatrixLike, weight) for weight in (Q, R, N))
        cost = regulator_cost(M.geometry, Q, R, N)
        M = M.for_cost(cost.exposure)
        return NetworkProblem(M, replace(cost, geometry=M.geometry))
    design_problem = design_problem_of(require_manifold(M, modes=True))
    weights = checked_weights(design_problem.whole or design_problem, Q, R, N, terminal)
    if M.set_aside:
        M = for_cost(M, [own.Q for own in weights], covariances_of(M))
        weights = [own.restricted(design_problem_of(M).restriction(k)) for k, own in enumerate(weights)]
    return combined(lqr_problems(dense_sets(M), weights), as_over(over), M)


def checked_weights(
    design_problem: DesignProblem,
    Q: PerPlant | None,
    R: PerPlant | None,
    N: PerPlant | None,
    terminal: PerPlant | None = None,
) -> list[LQWeights]:
    """The checked weights of each plant. A plant with modes has stacks of them."""
    if not isinstance(design_problem, MomentProblem):
        require_horizon(False, terminal)
        return each_lq_weights(design_problem.given, Q, R, N, signed=True)
    require_horizon(design_problem.system.chain.kind == "horizon", terminal)
    named = {"Q": Q, "R": R, "N": N, "terminal": terminal}
    given = [design_problem.for_each_plant(name, X) for name, X in named.items()]
    return [_stacked_weights(*row) for row in zip(design_problem.members, *given, strict=True)]


def _stacked_weights(
    design_problem: MomentProblem,
    Q: PerPlant | None,
    R: PerPlant | None,
    N: PerPlant | None,
    terminal: PerPlant | None,
) -> LQWeights:
    """The checked weights of one plant, with a matrix for each mode or step."""
    known: dict[tuple[int, ...], LQWeights] = {}  # weights that come again are checked once
    given = [design_problem.for_each_mode(name, X) for name, X in (("Q", Q), ("R", R), ("N", N))]
    each = []
    for own in zip(*given, strict=True):
        key = tuple(map(id, own))
        known[key] = known.get(key) or as_lq_weights(design_problem.given[0], *own)
        each.append(known[key])
    Qs = (stacked if terminal is None else np.array)(
        [own.Q for own in each]
    )  # the terminal weight adds to it
    Rs = np.array([own.R for own in each])
    if N is None and terminal is None:
        return LQWeights(Qs, Rs)
    Ns = np.array([np.zeros((len(own.Q), len(own.R))) if own.N is None else own.N for own in each])
    if terminal is not None:
        _add_terminal(design_problem.system, terminal, Qs, Rs, Ns)
    return LQWeights(Qs, Rs, Ns)


def _add_terminal(system: MomentSystem, terminal: PerPlant, Q: Array, R: Array, N: Array) -> None:
    """Add the terminal weight to the last step's Q, R and N in place, as the final state is ``A x + B u``."""
    last = slice(-system.chain.layer, None)
    weight = math.exp(system.chain.log_discount) * as_weight("terminal", terminal, Q.shape[-1])
    A, B = system.A[:, last], system.B[:, last]
    for total, left, right in ((Q, A, A), (R, B, B), (N, A, B)):
        total[last] += (left.mT @ weight @ right).sum(axis=0)


def each_lq_weights(
    plants: Sequence[Plant],
    Q: PerPlant | None,
    R: PerPlant | None,
    N: PerPlant | None,
    *,
    signed: bool = False,
) -> list[LQWeights]:
    """Checked weights for each plant. With `signed` they may be indefinite."""
    given = [for_each(name, X, len(plants)) for name, X in (("Q", Q), ("R", R), ("N", N))]
    return [as_lq_weights(*row, signed=signed) for row in zip(plants, *given, strict=True)]


def lqr_problems(sets: Sequence[StableSet], weights: Sequence[LQWeights]) -> list[GainProblem]:
    """The cost on each plant's own set."""
    pairs = zip(sets, weights, strict=True)
    return [GainProblem(gains, lqr_cost(gains, own.padded(gains.order)), smooth=True) for gains, own in pairs]


def as_lq_weights(
    plant: Plant, Q: MatrixLike | None, R: MatrixLike | None, N: MatrixLike | None, *, signed: bool = False
) -> LQWeights:
    """Checked weights for this plant."""
    require_dense(plant.A, "the LQR cost")
    n, m = plant.n_states, plant.n_controls
    if len(realization_of(plant).A) != n:
        raise InputError(
            "the LQR cost needs an invertible E; with a singular one, put the weights in C1 and use design_h2"
        )
    if not signed:
        return sized_weights(n, m, Q, R, N)
    Q, R = as_symmetric("Q", Q, n), as_weight("R", R, m)
    N = None if N is None else as_matrix("N", N, n, m)
    try:
        require_semidefinite("the weights", Q if N is None else np.block([[Q, N], [N.T, R]]))
    except InputError:
        return SignedWeights(Q, R, N)
    return LQWeights(Q, R, N)


def sized_weights(
    n: int, m: int, Q: MatrixLike | None, R: MatrixLike | None, N: MatrixLike | None
) -> LQWeights:
    """Checked weights for n states and m inputs."""
    Q, R = as_weight("Q", Q, n), as_weight("R", R, m)
    if N is not None:
        N = as_matrix("N", N, n, m)
        require_semidefinite("the joint weight [[Q, N], [N', R]]", np.block([[Q, N], [N.T, R]]))
    return LQWeights(Q, R, N)


def lqr_cost(gains: StableSet, weights: LQWeights) -> Callable[[Array], Evaluation]:
    """The cost of checked weights."""
    return memoized(gains, lambda point: lqr_evaluation(gains.space, point.gramian, weights))


def lqr_evaluation(space: Subspace, gramian: Gramian, weights: LQWeights) -> Quadratic:
    """The cost at the Gramian's gain."""
    Q, R, N = weights
    gain = gramian.loop.state_gain
    L = gramian.loop.input_map
    cross = R @ gain if N is None else R @ gain - N.mT
    kind = SignedQuadratic if isinstance(weights, SignedWeights) else Quadratic
    if L is not None:
        return kind(space, gramian, closed_loop_weight(Q, R, N, gain), L.T @ cross, L.T @ R @ L)
    kind = MomentQuadratic if isinstance(gramian, MomentGramian) else kind
    return kind(space, gramian, closed_loop_weight(Q, R, N, gain), cross, R)


class _Corrected(Value):
    """A cost with a smaller bound on its rounding error than the evaluation that it corrects."""

    def __init__(self, value: float, rounding: float) -> None:
        super().__init__(value)
        self._rounding = rounding

    @property
    def rounding(self) -> float:
        return self._rounding


def sharpened(cost: Evaluation, weights: LQWeights) -> Evaluation:
    """An LQR cost by iterative refinement of its value matrix, where rounding has taken many of its digits.

    A controller with states, or a plant with modes, keeps the plain value.
    """
    if not isinstance(cost, Quadratic) or type(loop := cost.gramian.loop) is not Loop:
        return cost
    plant, source = loop.plant, cost.gramian.source
    is_static = loop.D is None and weights.Q.shape == plant.A.shape
    rounding = cost.rounding
    if not is_static or source is None or not SHARPENED_ABOVE * cost.value < rounding < cost.value:
        return cost
    P = Precise.of(cost.P)
    for _ in range(REFINEMENTS):
        residual = value_residual(plant.A, plant.B, loop.K, plant.C, weights, P, loop.domain)
        correction = loop.lyapunov.solve(residual, transpose=True)
        P = P.plus(Precise.of(correction))
    # The last correction stands for those that would follow.
    error = inner(abs(correction) + EPS * abs(P.high), abs(source))
    return _Corrected(inner(P.high, source), error) if error < rounding else cost
