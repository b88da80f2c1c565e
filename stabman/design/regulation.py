"""The LQR cost as the goal of a design."""

from typing import Any

import numpy as np

from ..checks import Array, as_weight, is_definite
from ..costs.combined import worst_case
from ..costs.draft import DRAFT_FROM, DraftLQR
from ..costs.lqr import LQWeights, as_lq_weights, lqr_cost
from ..costs.problem import GainProblem
from ..errors import InputError
from ..geometry.manifold import StabilizingGains
from ..linalg.dense import inner, semidefinite_root
from ..linalg.riccati import Regulator, regulator
from ..optimizers.bfgs import BFGS
from ..systems.dynamic import with_feedthrough
from ..systems.matrices import dense
from ..systems.plant import Plant
from .goal import ROUGH, TOLERANCE, Goal
from .guesses import Tradeoff, regularized
from .setting import Setting, as_setting
from .trail import Trail


class Regulation(Goal):
    """The LQR cost. The weights and covariances are those of the plants as given."""

    name = "LQR"

    def __init__(self, setting: Setting, weights: list[LQWeights], covariances: list[Array]) -> None:
        super().__init__(setting)
        self.weights, self.covariances = weights, covariances

    @classmethod
    def checked(cls, setting: Setting, Q: Any, R: Any, N: Any, covariance: Any) -> "Regulation":
        """The goal of a user's weights."""
        count = len(setting.given)
        given = [
            _for_each(*pair, count) for pair in (("Q", Q), ("R", R), ("N", N), ("covariance", covariance))
        ]
        weights = [as_lq_weights(*row) for row in zip(setting.given, *given[:3], strict=True)]
        covariances = [
            np.eye(plant.n_states) if S is None else as_weight("covariance", S, plant.n_states)
            for plant, S in zip(setting.given, given[3], strict=True)
        ]
        return cls(setting, weights, covariances)

    def build_problem(self) -> GainProblem:
        return worst_case(self.problems(self.weights))

    def problems(self, weights: list[LQWeights]) -> list[GainProblem]:
        """The cost of these weights on each augmented plant."""
        problems, order = [], self.setting.order
        for plant, own, covariance in zip(self.setting.plants, weights, self.covariances, strict=True):
            M = StabilizingGains(plant, self.setting.structure)
            M._given = np.pad(covariance, (0, order)) if order else covariance, None, None  # checked already
            problems.append(GainProblem(M, lqr_cost(M, self.padded(own)), smooth=True))
        return problems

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
        plant = Plant._from_realization(given._realization.state_feedback(), given.dt)
        return Regulation(as_setting(plant, None, 0, False), [self.weights[index]], [self.covariances[index]])

    def costs(self, K: Array) -> list[float]:
        problems = [self.problem] if len(self.weights) == 1 else self.problems(self.weights)
        return [problem._evaluate(K).value for problem in problems]

    def admits(self, K: Array) -> bool:
        return self.problem.manifold._admits(K)

    def explore(self, K: Array, trail: Trail) -> None:
        trail.run(BFGS(tolerance=ROUGH, max_iterations=self.exploring), self._draft() or self.problem, K)

    def finish(self, K: Array, trail: Trail) -> None:
        if (draft := self._draft()) is not None:
            K = trail.run(
                BFGS(tolerance=0.9 * TOLERANCE, max_iterations=self.finishing), draft, K
            ).final.point
        if not trail.stopped:
            super().finish(K, trail)

    def _draft(self) -> GainProblem | None:
        if self.setting.states < DRAFT_FROM or self.setting.order or len(self.weights) > 1:
            return None
        return GainProblem(
            self.problem.manifold, DraftLQR(self.problem.manifold, self.weights[0]), smooth=True
        )

    def verify(self, trail: Trail) -> None:
        if self._clear_of_limits(trail):
            trail.cost = self.problem._evaluate(trail.gain).value
        else:
            super().verify(trail)

    def _clear_of_limits(self, trail: Trail) -> bool:
        """Whether it is plain, without eigenvalues, that the gain is bounded and off the boundary."""
        (Q, R, N), covariance = self.weights[0], self.covariances[0]
        if len(self.weights) > 1 or self.setting.order or N is not None or not is_definite(R):
            return False
        loop = self.problem.manifold._point(trail.gain).loop
        return loop.D is None and (
            loop.lyapunov.decays_quickly or (is_definite(Q) and is_definite(covariance))
        )

    def closed_form(self) -> Array | None:
        setting, plant = self.setting, self.setting.given[0]._realization
        if (
            len(setting.given) > 1
            or setting.order
            or not setting.structure._space.is_full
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

    def tradeoff(self, index: int) -> Tradeoff:
        C, covariance = self.setting.given[index]._realization.C, self.covariances[index]
        noise = LQWeights(covariance, 1e-3 * np.diag((C @ covariance @ C.T).diagonal()))
        return Tradeoff(regularized(self.weights[index], 1e-8), regularized(noise, 1e-8))

    def reported_plant(self, index: int) -> Plant:
        """The plant's own w and z if it has them, else those whose squared H2 norm is the cost."""
        plant, (Q, R, N) = self.setting.given[index], self.weights[index]
        if plant.B1 is None and plant.C1 is None:
            N = np.zeros((len(Q), len(R))) if N is None else N
            z, w = semidefinite_root(np.block([[Q, N], [N.T, R]])), semidefinite_root(self.covariances[index])
            plant = plant._replace(
                B1=w if plant.E is None else dense(plant.E) @ w, C1=z[:, : len(Q)], D12=z[:, len(Q) :]
            )
        return plant

    def _regulator(self, index: int) -> Regulator | None:
        plant = self.setting.given[index]._realization
        return regulator(plant.A, plant.B, *self.weights[index], plant.domain)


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
