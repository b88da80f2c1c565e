"""What a kind of plant must give, so that the one search can design for it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import scipy.sparse

from ..checks import Array, Sparse
from ..geometry.design_problem import DesignProblem
from ..linalg.dense import norm
from ..linalg.sparse.stability import DOUBT
from ..optimizers.box import as_box
from ..optimizers.constraints import as_limits
from ..optimizers.result import Iteration
from ..search.candidate import Minimum
from ..search.constraints import DesignConstraints
from ..search.multistart import multistart
from ..search.options import Options
from ..search.task import Cost, Outcome, Task
from ..search.verdict import Verdict
from ..systems.dynamic import close_loop
from ..systems.statespace import StateSpace
from ..tables import Rows
from .report import gain_size_text
from .request import Request


@dataclass(frozen=True)
class Backend(ABC):
    """A design method: it states a request as a task for the search, and presents the outcome.

    The task's `Cost` gives the optimum where equations do, the effort, and the final check. The cost's
    `DesignProblem` gives the sets of gains, the growth of a loop, and any fixed mode. The defaults here
    need no eigenvalues.
    """

    #: The method's name, which heads its column in the table of `methods`.
    method: ClassVar[str]
    #: Whether the user gets each gain as a sparse array.
    has_sparse_gain: bool = False

    @abstractmethod
    def task(self, request: Request) -> Task:
        """The cost, its starts and its local solver. It raises `Unsuited` if another method is needed."""

    def search(self, task: Task, options: Options) -> Outcome:
        """The best gain found, with its `Verdict`."""
        return multistart(task, options)

    def constraints(self, request: Request, design_problem: DesignProblem) -> DesignConstraints:
        """The checked limits of a request."""
        limits = as_limits(
            request.constraints,
            design_problem.structure,
            partial(self.typical_gain, design_problem),
            partial(self.reference_gains, design_problem),
        )
        box = as_box(request.bounds, design_problem.structure)
        return DesignConstraints(box, request.margin, limits, request.target)

    def typical_gain(self, design_problem: DesignProblem) -> float:
        """The norm of a gain that moves the poles about as far as they lie from zero."""
        return 1.0

    def reference_gains(self, design_problem: DesignProblem) -> Iterator[Array]:
        """Gains at which a user's constraint is tried out, until it is finite at one."""
        structure = design_problem.structure
        generic = np.random.default_rng(0).standard_normal(structure.shape)
        yield structure.project(self.typical_gain(design_problem) / norm(generic) * generic)

    def gain(self, cost: Cost, K: Array) -> Array | Sparse:
        """A point of the search as the user's gain."""
        return scipy.sparse.csr_array(K) if self.has_sparse_gain else K

    def direction(self, cost: Cost, V: Array) -> Array | Sparse:
        """A tangent vector of the search, in the form of the user's gain."""
        return self.gain(cost, V)

    def shown(self, cost: Cost, record: Iteration) -> Iteration:
        """An iterate as the user sees it."""
        if cost.power == 1 and not self.has_sparse_gain:
            return record
        return replace(record, point=self.gain(cost, record.point), cost=record.cost**cost.power)

    def lower_bound(self, cost: Cost, outcome: Outcome) -> float | None:
        """A value that the cost of no controller is below, where that is affordable."""
        return None

    def estimated_bound(self, cost: Cost, outcome: Outcome) -> tuple[float, float] | None:
        """`lower_bound` with its standard error, which is 0 unless the method samples it."""
        bound = self.lower_bound(cost, outcome)
        return None if bound is None else (bound, 0.0)

    def node_costs(self, cost: Cost, outcome: Outcome, index: int) -> tuple[Array, Array] | None:
        """For one plant of an LQR design, the cost of each state and of each input."""
        return None

    def confirmed_minima(self, cost: Cost, minima: Sequence[Minimum]) -> Sequence[Minimum]:
        """The search's other minima, with their costs on the user's plants."""
        return minima

    def closed_loop(self, cost: Cost, K: Array, index: int) -> StateSpace:
        """The system from w to z of one of the plants."""
        return close_loop(cost.reported_plant(index), K)

    def controller(self, cost: Cost, K: Array) -> StateSpace:
        """The system from y to -u."""
        return cost.design_problem.controller(K)

    def estimator(self, cost: Cost, K: Array, index: int) -> StateSpace | None:
        """For an estimator's design, the system from u and y to the estimate of one plant's state."""
        return None

    def loop_rows(self, cost: Cost, K: Array, verdict: Verdict) -> Rows:
        """The printout's lines on the gain, and on the stability of its loop."""
        tested = f"tested on random probes, which miss an unstable mode with a chance below {DOUBT:g}"
        return [("gain", gain_size_text(self.gain(cost, K))), ("stability", tested)]
