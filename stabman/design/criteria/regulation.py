"""The LQR cost as a design's criterion."""

import math
from collections.abc import Callable

import numpy as np

from ...caching import lazy
from ...checks import Array, is_definite
from ...costs.combined import Over, combined
from ...costs.evaluation import Evaluation
from ...costs.problem import GainProblem
from ...costs.quadratic.incremental_lqr import IncrementalLQR, increments_pay
from ...costs.quadratic.lqr import LQWeights, SignedWeights, each_lq_weights, lqr_problems, sharpened
from ...costs.quadratic.trace import SignedQuadratic
from ...errors import InputError
from ...geometry.design_problem import DesignProblem, as_design_problem
from ...geometry.hidden_modes import without_hidden_modes
from ...geometry.sets import StableSet
from ...geometry.structure import space_of
from ...linalg.dense import inner, semidefinite_root
from ...linalg.equations.riccati import Regulator, regulator
from ...optimizers.limits import Limit, Limits
from ...optimizers.result import Status
from ...search.constraints import DesignConstraints
from ...search.starts.regulators import LQGWeights, regularized
from ...search.task import Outcome
from ...systems.dynamic import with_feedthrough
from ...systems.forms import plant_of, realization_of
from ...systems.lists import PerPlant
from ...systems.matrices import dense
from ...systems.plant import Plant, replaced
from .criterion import Criterion, has_digits
from .readout import Readout

#: A cost that has fallen below minus this multiple of its start's size is heading for minus infinity.
RUNNING_OFF = 100


def _unsigned(weights: LQWeights) -> LQWeights:
    """Make indefinite weights semidefinite: take the absolute eigenvalues of Q, and drop N."""
    if not isinstance(weights, SignedWeights):
        return weights
    values, vectors = np.linalg.eigh(weights.Q)
    return LQWeights(vectors * abs(values) @ vectors.T, weights.R)


def _size_of_terms(cost: Evaluation) -> float:
    """A cost of both signs may cancel, and its rounding is then judged beside its terms."""
    return inner(abs(cost.weight), abs(cost.gramian.Y)) if isinstance(cost, SignedQuadratic) else 0.0


def with_energy(limits: Limits, energy: Callable[[Array], Evaluation], max_energy: float) -> Limits:
    """The limits, with one on the input energy."""
    return Limits(limits.box, (Limit("max_input_energy", energy, max_energy, slack=0), *limits.costs))


class Regulation(Criterion):
    """The LQR cost.

    Its weights and covariances refer to the plants as given, without a controller's states.
    """

    name = "LQR"
    #: The limit on the expected sum or integral of ``u'u``, on each plant.
    max_energy = math.inf
    #: For a sparse plant, a gain near the optimum that the sampled method has found.
    head_start: Array | None = None

    def __init__(
        self,
        design_problem: DesignProblem,
        weights: list[LQWeights],
        covariances: list[Array],
        over: Over = "worst",
        design_constraints: DesignConstraints | None = None,
    ) -> None:
        super().__init__(design_problem, over, design_constraints)
        self.weights = weights
        self.covariances = covariances
        self.readouts = [Readout(Q, R) for Q, R, _ in weights]

    @classmethod
    def checked(
        cls,
        design_problem: DesignProblem,
        Q: PerPlant | None,
        R: PerPlant | None,
        N: PerPlant | None,
        covariance: PerPlant | None,
        over: Over = "worst",
        design_constraints: DesignConstraints | None = None,
        *,
        signed: bool = False,
    ) -> "Regulation":
        """The criterion of a user's weights. With `signed` they may be indefinite."""
        weights = each_lq_weights(design_problem.given, Q, R, N, signed=signed)
        pairs = zip(design_problem.given, design_problem.covariances(covariance), strict=True)
        covariances = [np.eye(plant.n_states) if S is None else S for plant, S in pairs]
        return cls(design_problem, weights, covariances, over, design_constraints)

    def without_hidden_modes(self) -> "Regulation":
        """The cost without the boundary modes that neither it nor the controller has anything to do with."""
        if all(
            is_definite(Q) and is_definite(S)
            for (Q, _, _), S in zip(self.weights, self.covariances, strict=True)
        ):
            return self
        design_problem = without_hidden_modes(
            self.design_problem, [Q for Q, _, _ in self.weights], self.covariances
        )
        weights = [own.restricted(design_problem.restriction(k)) for k, own in enumerate(self.weights)]
        covariances = [design_problem.restricted_covariance(k, S) for k, S in enumerate(self.covariances)]
        cost = Regulation(design_problem, weights, covariances, self.over, self.design_constraints)
        changes = map(design_problem.restriction, range(len(weights)))
        cost.readouts = [
            own if change is None else own.through(change.right)
            for own, change in zip(self.readouts, changes, strict=True)
        ]
        return cost

    @property
    def is_signed(self) -> bool:
        """Whether some weights are indefinite, so that the cost may be negative."""
        return any(isinstance(own, SignedWeights) for own in self.weights)

    def require_bounded(self, outcome: Outcome) -> None:
        """Raise if a search under indefinite weights has shown that the cost falls without bound."""
        is_running_off = outcome.status in (Status.STABILITY_BOUNDARY, Status.UNBOUNDED_GAIN) or (
            outcome.status is not Status.CONVERGED
            and outcome.cost < -RUNNING_OFF * abs(outcome.history[0].cost)
        )
        if self.is_signed and is_running_off and outcome.cost < 0 and self.lower_bound() is None:
            raise InputError(
                "Q, or its joint weight with N and R, is indefinite, and the cost is unbounded below: a "
                f"stabilizing gain reaches {outcome.cost:.3g}, and the Riccati equation has no stabilizing "
                "solution. Raise Q or R"
            )

    def build_problem(self) -> GainProblem:
        return combined(lqr_problems(self.sets, self.weights), self.over)

    def quick_problem(self) -> GainProblem:
        """A larger plant's Gramians are only corrected; see `IncrementalLQR`. The energy needs them whole."""
        is_plain = len(self.weights) == 1 and self.max_energy == math.inf and not self.is_signed
        if not is_plain or not increments_pay(self.sets[0]):
            return self.problem
        return GainProblem(self.sets[0], IncrementalLQR(self.sets[0], self.weights[0]), smooth=True)

    @lazy
    def energy(self) -> GainProblem:
        """The largest input energy. For one plant it shares each gain's Gramian with the cost."""
        weights = [LQWeights(0 * Q, np.eye(R.shape[-1])) for Q, R, _ in self.weights]
        return combined(lqr_problems(self.sets, weights))

    def build_limits(self) -> Limits:
        if self.max_energy == math.inf:
            return super().build_limits()
        return with_energy(super().build_limits(), self.energy.evaluate, self.max_energy)

    @lazy
    def sets(self) -> list[StableSet]:
        """The stabilizing gains of each plant."""
        return self.design_problem.stable_sets(self.covariances)

    def state_feedback(self, index: int) -> "Regulation":
        """This cost on one of the plants, with the whole state measured and no structure."""
        given = self.design_problem.given[index]
        plant = plant_of(realization_of(given).state_feedback(), given.dt)
        return Regulation(
            as_design_problem(plant, None, 0, False), [self.weights[index]], [self.covariances[index]]
        )

    def values(self, K: Array) -> list[float]:
        return [each.value for each in self._reported(K)]

    def _reported(self, K: Array) -> list[Evaluation]:
        """The cost on each plant, corrected in higher precision where rounding would show."""
        problems = [self.problem] if len(self.weights) == 1 else lqr_problems(self.sets, self.weights)
        return [
            sharpened(problem.evaluate(K), own) for problem, own in zip(problems, self.weights, strict=True)
        ]

    def admits(self, K: Array) -> bool:
        if self.head_start is not None and np.array_equal(K, self.head_start):
            return self._is_head_start_stable
        return self.problem.gains.admits(K)

    @lazy
    def _is_head_start_stable(self) -> bool:
        """The descent leaves the head start at once, so the test in single precision is enough."""
        return self.head_start is not None and self.sets[0].closed(self.head_start, rough=True).stable

    def has_digits(self, K: Array) -> bool:
        if not all(has_digits(each, _size_of_terms(each)) for each in self._reported(K)):
            return False
        # Where the cost sees every mode, a cost that has digits is a proof of stability.
        return self.limits_have_digits(K) if self.plainly_attained(K) else super().has_digits(K)

    def plainly_attained(self, K: Array) -> bool:
        (Q, R, N), covariance = self.weights[0], self.covariances[0]
        if len(self.weights) > 1 or self.design_problem.order or N is not None or not is_definite(R):
            return False
        if self.is_signed:
            return False
        loop = self.sets[0].point(K).loop
        return loop.D is None and (
            loop.lyapunov.decays_quickly or (is_definite(Q) and is_definite(covariance))
        )

    def optimum(self) -> Array | None:
        design_problem = self.design_problem
        plant = realization_of(self.design_problem.given[0])
        if (
            len(design_problem.given) > 1
            or design_problem.order
            or not space_of(design_problem.structure).is_full
            or len(plant.C) < len(plant.A)
        ):
            return None
        if not plant.measures_state and not is_definite(plant.C.T @ plant.C):
            return None
        if (best := self._regulator(0)) is None:
            return None
        K = with_feedthrough(
            best.gain if plant.measures_state else np.linalg.lstsq(plant.C.T, best.gain.T)[0].T, plant.D
        )
        return K if K is not None and best.attained and self.admits(K) else None

    def plant_bound(self, index: int) -> float | None:
        best = self._regulator(index)
        return None if best is None else inner(best.value, self.covariances[index])

    def regulator_weights(self) -> LQGWeights:
        C = realization_of(self.design_problem.given[0]).C
        covariance = self.covariances[0]
        noise = LQWeights(covariance, 1e-3 * np.diag((C @ covariance @ C.T).diagonal()))
        return LQGWeights(regularized(_unsigned(self.weights[0]), 1e-8), regularized(noise, 1e-8))

    def reported_plant(self, index: int) -> Plant:
        """The plant's own w and z if it has them, else those whose squared H2 norm is the cost."""
        plant = self.design_problem.given[index]
        Q, R, N = _unsigned(self.weights[index])
        if plant.B1 is None and plant.C1 is None:
            N = np.zeros((len(Q), len(R))) if N is None else N
            z = semidefinite_root(np.block([[Q, N], [N.T, R]]))
            w = semidefinite_root(self.covariances[index])
            plant = replaced(
                plant, B1=w if plant.E is None else dense(plant.E) @ w, C1=z[:, : len(Q)], D12=z[:, len(Q) :]
            )
        return plant

    def _regulator(self, index: int) -> Regulator | None:
        plant = realization_of(self.design_problem.given[index])
        return regulator(plant.A, plant.B, *self.weights[index], plant.domain)
