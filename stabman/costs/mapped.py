"""A cost of the gain, as a cost of a chart's parameters."""

import math
from collections.abc import Sequence

from ..caching import lazy
from ..checks import Array
from ..geometry.chart import Place
from ..geometry.design_problem import DesignProblem
from ..geometry.gram import Solver
from ..geometry.sets import ChartedSet
from ..geometry.subspace import Subspace
from ..linalg.dense import add_to_diagonal, cholesky_solver, positive_diagonal
from .evaluation import OUTSIDE, Evaluation, Pieces
from .problem import GainProblem


class Mapped(Evaluation):
    """An evaluation at a chart's gain, with its derivatives pulled back."""

    def __init__(self, inner: Evaluation, place: Place, space: Subspace) -> None:
        self.inner = inner
        self._place = place
        self._space = space
        self.value = inner.value
        self.never_negative = inner.never_negative

    @lazy
    def gradient(self) -> Array:
        return self._place.pull(self.inner.gradient[None])[0]

    @lazy
    def _branches(self) -> Sequence[Evaluation]:
        return [Mapped(branch, self._place, self._space) for branch in self.inner.branches()]

    def branches(self) -> Sequence[Evaluation]:
        return self._branches

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        return self._pulled(self.inner.pieces(marks))

    def followed(self, marks: Sequence[object]) -> Array:
        return self.inner.followed(marks)

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        found = self.inner.cuts(
            self._place.push(V), level, trial.inner if isinstance(trial, Mapped) else None
        )
        return None if found is None else self._pulled(found)

    def _pulled(self, pieces: Pieces) -> Pieces:
        return Pieces(pieces.values, self._place.pull(pieces.gradients), pieces.marks)

    def model_matrix(self, space: Subspace) -> Array | None:
        if (H := self.inner.model_matrix(self._place.space)) is None:
            return None
        J = self._place.jacobian
        H = add_to_diagonal(J.T.dot(H).dot(J), abs(self.value) * self._place.chart.stiffness)
        return H if space.is_full else space.stacked(space.stacked(H[:, None]).T[:, None])

    @lazy
    def preconditioner(self) -> Solver | None:
        H = self.model_matrix(self._space)
        if H is None:
            return None
        return cholesky_solver(add_to_diagonal(H, 1e-8 * positive_diagonal(H)))


def charted(design_problem: DesignProblem, problem: GainProblem) -> GainProblem:
    """A problem on a design problem's gains, as one on the points that its search moves."""
    if (chart := design_problem.chart) is None:
        return problem
    gains = ChartedSet(design_problem.structure, chart, problem.gains)

    def evaluate(x: Array) -> Evaluation:
        place = chart.at(x)
        found = problem.evaluate(place.K)
        return Mapped(found, place, gains.space) if found.value < math.inf else OUTSIDE

    return GainProblem(gains, evaluate, smooth=problem.smooth)
