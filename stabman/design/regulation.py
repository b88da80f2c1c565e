"""The LQR cost as a design's criterion, and the descent that suits it."""

from typing import Any

import numpy as np

from ..caching import lazy
from ..checks import Array, MatrixLike, as_weight, is_definite
from ..costs.combined import worst_case
from ..costs.incremental_lqr import INCREMENTAL_FROM, IncrementalLQR
from ..costs.lqr import LQWeights, as_lq_weights, lqr_cost
from ..costs.problem import GainProblem
from ..errors import InputError
from ..geometry.point import Weights
from ..geometry.sets import StableSet
from ..geometry.setting import Setting, as_setting
from ..geometry.structure import space_of
from ..linalg.dense import inner, semidefinite_root
from ..linalg.riccati import Regulator, regulator
from ..optimizers.bfgs import BFGS
from ..search.descent import RANKING_TOLERANCE, SMOOTH_TOLERANCE, LocalDescent
from ..search.guesses import Tradeoff, regularized
from ..search.hidden_modes import without_hidden_modes
from ..search.task import Task
from ..search.trajectory import Trajectory
from ..systems.dynamic import with_feedthrough
from ..systems.forms import plant_of, realization_of
from ..systems.matrices import dense
from ..systems.plant import Plant, replaced
from .criterion import Criterion, RegulatorStarts


class Regulation(Criterion):
    """The LQR cost. The weights and covariances are those of the plants as given."""

    name = "LQR"

    def __init__(self, setting: Setting, weights: list[LQWeights], covariances: list[Array]) -> None:
        super().__init__(setting)
        self.weights, self.covariances = weights, covariances

    @classmethod
    def checked(
        cls,
        setting: Setting,
        Q: MatrixLike,
        R: MatrixLike,
        N: MatrixLike | None,
        covariance: MatrixLike | None,
    ) -> "Regulation":
        """The criterion of a user's weights."""
        count = len(setting.given)
        given = [
            _for_each(name, X, count)
            for name, X in (("Q", Q), ("R", R), ("N", N), ("covariance", covariance))
        ]
        weights = [as_lq_weights(*row) for row in zip(setting.given, *given[:3], strict=True)]
        covariances = [
            np.eye(plant.n_states) if S is None else as_weight("covariance", S, plant.n_states)
            for plant, S in zip(setting.given, given[3], strict=True)
        ]
        return cls(setting, weights, covariances)

    def without_hidden_modes(self) -> "Regulation":
        """The same cost without the boundary modes that it and the controller have nothing to do with."""
        if all(
            is_definite(Q) and is_definite(S)
            for (Q, _, _), S in zip(self.weights, self.covariances, strict=True)
        ):
            return self
        setting, changes = without_hidden_modes(
            self.setting, [Q for Q, _, _ in self.weights], self.covariances
        )
        weights, covariances = list(self.weights), list(self.covariances)
        for k, change in enumerate(changes):
            if change is not None:
                (Q, R, N), (left, right) = weights[k], change
                weights[k] = LQWeights(right.T @ Q @ right, R, None if N is None else right.T @ N)
                covariances[k] = left @ covariances[k] @ left.T
        return Regulation(setting, weights, covariances)

    def build_problem(self) -> GainProblem:
        return worst_case(self.problems(self.weights))

    @lazy
    def sets(self) -> tuple[StableSet, ...]:
        """The stabilizing gains of each augmented plant. The controller's state starts at zero."""
        setting = self.setting
        return tuple(
            StableSet(
                Weights(realization_of(plant), np.pad(S, (0, setting.order)) if setting.order else S),
                setting.structure,
            )
            for plant, S in zip(setting.plants, self.covariances, strict=True)
        )

    def problems(self, weights: list[LQWeights]) -> list[GainProblem]:
        """The cost of these weights on each augmented plant."""
        return [
            GainProblem(gains, lqr_cost(gains, self.padded(own)), smooth=True)
            for gains, own in zip(self.sets, weights, strict=True)
        ]

    def padded(self, weights: LQWeights) -> LQWeights:
        """The weights with zeros for the controller's states."""
        if not (order := self.setting.order):
            return weights
        Q, R, N = weights
        return LQWeights(
            np.pad(Q, (0, order)), np.pad(R, (0, order)), None if N is None else np.pad(N, (0, order))
        )

    def state_feedback(self, index: int) -> "Regulation":
        """The same cost on one of the plants, with the whole state measured and no structure."""
        given = self.setting.given[index]
        plant = plant_of(realization_of(given).state_feedback(), given.dt)
        return Regulation(as_setting(plant, None, 0, False), [self.weights[index]], [self.covariances[index]])

    def values(self, K: Array) -> list[float]:
        problems = [self.problem] if len(self.weights) == 1 else self.problems(self.weights)
        return [problem.evaluate(K).value for problem in problems]

    def admits(self, K: Array) -> bool:
        return self.problem.gains.admits(K)

    def plainly_attained(self, K: Array) -> bool:
        (Q, R, N), covariance = self.weights[0], self.covariances[0]
        if len(self.weights) > 1 or self.setting.order or N is not None or not is_definite(R):
            return False
        loop = self.sets[0].point(K).loop
        return loop.D is None and (
            loop.lyapunov.decays_quickly or (is_definite(Q) and is_definite(covariance))
        )

    def optimum(self) -> Array | None:
        setting, plant = self.setting, realization_of(self.setting.given[0])
        if (
            len(setting.given) > 1
            or setting.order
            or not space_of(setting.structure).is_full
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

    def lower_bound(self) -> float | None:
        found = [(self._regulator(index), S) for index, S in enumerate(self.covariances)]
        return max((inner(best.value, S) for best, S in found if best is not None), default=None)

    def tradeoff(self) -> Tradeoff:
        C, covariance = realization_of(self.setting.given[0]).C, self.covariances[0]
        noise = LQWeights(covariance, 1e-3 * np.diag((C @ covariance @ C.T).diagonal()))
        return Tradeoff(regularized(self.weights[0], 1e-8), regularized(noise, 1e-8))

    def reported_plant(self, index: int) -> Plant:
        """The plant's own w and z if it has them, else those whose squared H2 norm is the cost."""
        plant, (Q, R, N) = self.setting.given[index], self.weights[index]
        if plant.B1 is None and plant.C1 is None:
            N = np.zeros((len(Q), len(R))) if N is None else N
            z, w = semidefinite_root(np.block([[Q, N], [N.T, R]])), semidefinite_root(self.covariances[index])
            plant = replaced(
                plant, B1=w if plant.E is None else dense(plant.E) @ w, C1=z[:, : len(Q)], D12=z[:, len(Q) :]
            )
        return plant

    def _regulator(self, index: int) -> Regulator | None:
        plant = realization_of(self.setting.given[index])
        return regulator(plant.A, plant.B, *self.weights[index], plant.domain)


class IncrementalDescent(LocalDescent[Regulation]):
    """Most of the way, a larger plant's Gramians are only corrected; see `IncrementalLQR`."""

    def rank(self, cost: Regulation, K: Array, trajectory: Trajectory) -> None:
        optimizer = BFGS(tolerance=RANKING_TOLERANCE, max_iterations=self.ranking)
        trajectory.run(optimizer, _incremental(cost) or cost.problem, K)

    def converge(self, cost: Regulation, K: Array, trajectory: Trajectory) -> None:
        if (problem := _incremental(cost)) is not None:
            optimizer = BFGS(tolerance=0.9 * SMOOTH_TOLERANCE, max_iterations=self.converging)
            K = trajectory.run(optimizer, problem, K).final.point
        if not trajectory.stopped:
            super().converge(cost, K, trajectory)


def regulation_task(cost: Regulation) -> Task[Regulation]:
    """The LQR design's starts and method."""
    return Task(cost, RegulatorStarts(), IncrementalDescent())


def _incremental(cost: Regulation) -> GainProblem | None:
    if cost.setting.states < INCREMENTAL_FROM or cost.setting.order or len(cost.weights) > 1:
        return None
    return GainProblem(cost.sets[0], IncrementalLQR(cost.sets[0], cost.weights[0]), smooth=True)


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    """One matrix for each plant, from one for all or from a list of them."""
    listed = (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(getattr(X, "ndim", None) == 2 or _nested(X) for X in value)
    )
    if not listed and getattr(value, "ndim", 0) != 3:
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"{name} is a list of {len(value)} matrices; "
            f"expected one matrix, or one for each of {count} plants"
        )
    return list(value)


def _nested(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], list | tuple)
