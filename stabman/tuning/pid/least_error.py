"""The PI or PID with the least integrated error under the hard goals.

The signed integral, ``1/ki``, is cheap and is the usual measure. But an oscillation makes it small by errors
that cancel. So each design is checked by its absolute integral, and is made again on that if it has cheated.
"""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import StabilizationError, warn
from ...linalg.dense import norm
from ...optimizers.result import Iteration, Status
from ...search.candidate import STOPS, Rank
from ...search.options import Options
from ...search.supervisor import first_of
from ..blocks.classical import PI, PID
from ..blocks.parameters import Parameter, Values
from ..blocks.variables import Start
from ..solve.problem import Case, TuningProblem
from ..solve.requirements import MET
from ..solve.scenarios import Tuned
from ..solve.worst_case import WorstCaseSearch
from ..tune import tuned
from .loop import FILTER, ErrorKind, PIDLoop

#: The signed integral is misleading, as its errors cancel, if the absolute one is larger by more than this
#: factor.
CHEATING = 2.0
#: The iterations between two checks of that ratio. A search is given up once it passes twice `CHEATING`.
CHECK_EVERY = 5
#: Integral action alone begins below the plant's corner, and is cut by this factor until it is feasible.
SLOWER = 3
MAX_SLOWINGS = 12
#: A tuned filter begins faster than the PI's bandwidth by this factor.
FIRST_FILTER = 30
#: A filter hardly changes a design if it is shorter than the derivative time by this factor.
NEGLIGIBLE = 100
#: The search for such a filter aims at this factor.
AIM = 300
#: The maximum number of designs in that search.
MAX_FILTERS = 5
#: A shorter filter has helped if the error has fallen to this fraction.
HELPED = 0.8
#: A bandwidth above this multiple of the plant's fastest rate shows that nothing limits the speed.
BEYOND_THE_PLANT = 10
#: How many starts are tried where the first may be in the wrong basin, as beside a resonance.
OTHER_BASINS = 4

ANY_SPEED = (
    "on this plant the limits allow any speed, with gains without bound; give max_noise_gain or crossover, "
    "or model the delay and the fast lags"
)


class Found(NamedTuple):
    """A problem, and what its search found."""

    problem: TuningProblem
    tuned: Tuned

    @property
    def values(self) -> Values:
        """The values of the tuned block, by name."""
        return self.problem.variables.values(self.problem.blocks["u"], self.tuned.x, clipped=True)

    @property
    def gains(self) -> Values:
        """The three gains, as a start for a PID."""
        values = self.values
        return {name: values.get(name, 0 * values["kp"]) for name in PID.gains}

    @property
    def error(self) -> float:
        """The integral that the search was on."""
        return float(self.tuned.worst_case.values[0])

    @property
    def violation(self) -> float:
        """How far the worst hard goal is beyond its limit."""
        return max(self.tuned.worst_case.values[self.problem.soft_count :].max(initial=0) - MET, 0.0)

    @property
    def stopped(self) -> bool:
        """Whether time ran out, or the user ended it."""
        return self.tuned.status in STOPS


class LeastError:
    """The designs for one loop. With `absolute`, the signed integral is not even tried."""

    def __init__(self, loop: PIDLoop, options: Options, *, absolute: bool) -> None:
        self._loop = loop
        self._options = options
        self._first_kind: ErrorKind = "absolute" if absolute else "signed"

    def pi(self, initial: Start) -> Found:
        """From the user's start, or from slow integral action."""
        found = self._pi(initial, self._options)
        if found.tuned.status is Status.UNBOUNDED_GAIN:
            warn(ANY_SPEED)
        return found

    def _pi(self, initial: Start, options: Options, *, draft: bool = False) -> Found:
        block = PI(shape=self._loop.shape, mask=self._loop.mask)
        if not initial and (slow := self._slow_integral_action(block)) is not None:
            initial = {"u": slow}
            if self._loop.is_single and self._is_resonant:
                options = replace(options, starts=options.starts or OTHER_BASINS)
        return self._honest(block, initial, options, draft=draft)

    def pid(self, initial: Start, Tf: float | Parameter | None, *, limits_noise: bool) -> Found:
        """From the user's start, or else from the PI, so that it is never worse than that."""
        chooses_filter = Tf is None and not limits_noise
        pi = self._pi_to_start_from() if chooses_filter or not initial else None
        any_speed = False
        if chooses_filter:
            Tf = self._default_filter(pi)
            any_speed = Tf is None
            if any_speed:  # the plant's own speed is the least surprising
                Tf = 1 / (FILTER * self._loop.plants[0].typical_rate)

        block = self._block(pi, Tf)
        found = self._honest(block, initial, self._options) if initial else self._after(pi, block)
        if any_speed or found.tuned.status is Status.UNBOUNDED_GAIN:
            warn(ANY_SPEED)
        return found

    def _default_filter(self, pi: Found | None) -> float | None:
        """A `FILTER`-th of the derivative time of the best PID without a filter; None if that has no limit.

        A filter is negligible only beside the speed of its own design, so it is shortened until it is.
        """
        loop = self._loop
        if pi is not None and pi.tuned.status is Status.UNBOUNDED_GAIN and not loop.dt:
            return None
        shortest = loop.dt / 2
        fastest = BEYOND_THE_PLANT * max(plant.rates.max() for plant in loop.plants)
        rate = loop.plants[0].typical_rate if pi is None else self._bandwidth(pi)
        Tf = max(1 / (AIM * rate), shortest)
        if pi is not None and pi.tuned.status in (Status.CALLBACK, Status.INTERRUPTED):
            return Tf

        options = self._half_the_time()
        earlier = pi
        for _ in range(MAX_FILTERS):
            problem = loop.problem(self._block(pi, Tf), self._first_kind, draft=True)
            start = {} if earlier is None or earlier.violation else {"u": earlier.gains}
            found = Found(*tuned(problem, start, options))
            if not loop.dt and self._bandwidth(found) > fastest:
                return None
            derivative_time = norm(found.values["kd"]) / (norm(found.values["kp"]) or math.inf)
            has_helped = earlier is None or earlier.violation or found.error < HELPED * earlier.error
            if derivative_time >= NEGLIGIBLE * Tf or Tf == shortest or not has_helped or found.stopped:
                break
            Tf = max(min(derivative_time / AIM, Tf / 2), Tf / AIM, shortest)
            earlier = found
        return max(derivative_time / FILTER, Tf)

    def _half_the_time(self) -> Options:
        """The options for a design that only prepares another."""
        options = self._options
        now = time.monotonic()
        return replace(options, deadline=now + (options.deadline - now) / 2, starts=None)

    def _pi_to_start_from(self) -> Found | None:
        """The PI design that a PID starts from; None if no PI is stabilizing."""
        try:
            return self._pi({}, self._half_the_time(), draft=True)
        except StabilizationError:
            return None

    def _block(self, pi: Found | None, Tf: float | Parameter | None) -> PID:
        """The PID block to tune.

        Its gains keep the sign of the PI's ki, as a free filter lets opposite signs cancel.
        """
        loop = self._loop
        if pi is None or pi.violation or Tf is not None or not loop.is_single:
            return PID(Tf=Tf, shape=loop.shape, mask=loop.mask)
        positive = pi.values["ki"].item() > 0
        bounds = (0, None) if positive else (None, 0)
        kp = Parameter(bounds=bounds) if pi.values["kp"].item() * pi.values["ki"].item() > 0 else None
        return PID(kp, kd=Parameter(bounds=bounds), mask=loop.mask)

    def _after(self, pi: Found | None, block: PID) -> Found:
        options = self._options
        if pi is None:
            return self._honest(block, {}, options)

        start = pi.gains
        for argument in block.tuned:
            if argument.name == "Tf" and isinstance(argument.given, Parameter):
                own = argument.given
                guess = 1 / (FIRST_FILTER * self._bandwidth(pi)) if own.initial is None else own.initial
                start["Tf"] = np.clip(guess, *own.bounds)
        if pi.tuned.status in (Status.CALLBACK, Status.INTERRUPTED):
            problem, at_start = tuned(self._loop.problem(block, "signed"), {"u": start}, self._at_once)
            return Found(problem, at_start._replace(status=pi.tuned.status))
        if pi.violation:  # its basin need not be the PID's
            options = replace(options, starts=options.starts or OTHER_BASINS)
        return self._honest(block, {"u": start}, options, rival=None if pi.violation else pi)

    @property
    def _at_once(self) -> Options:
        return replace(self._options, deadline=-math.inf, starts=1, monitor=None, progress=False)

    def _honest(
        self, block: PID, initial: Start, options: Options, *, rival: Found | None = None, draft: bool = False
    ) -> Found:
        """The design on the signed integral, unless that cheats, or is worse than the rival."""
        loop = self._loop
        problem = loop.problem(block, self._first_kind, draft=draft)
        if not loop.is_single or self._first_kind == "absolute":
            return Found(*tuned(problem, initial, options))

        absolute = loop.problem(block, "absolute", draft=draft)
        watch = _CheatWatch(absolute)
        watched = replace(options, monitor=first_of(options.monitor, watch)) if rival is not None else options
        found = Found(*tuned(problem, initial, watched))
        if not watch.has_cheated:
            if found.violation or found.tuned.status is Status.UNBOUNDED_GAIN:
                return found
            error = self._absolute_error(found)
            allowed = CHEATING * found.error
            if error <= allowed and (rival is None or error <= self._absolute_error(rival)):
                return found
            if found.stopped and found.tuned.status is not Status.MAX_TIME:
                return found

        again = Found(*tuned(absolute, initial or {"u": found.values}, replace(options, starts=1)))
        if watch.has_cheated or found.stopped:
            return again
        # The signed design is a start too, and may lie in a better basin.
        if Rank(found.violation, error) < Rank(again.violation, again.error):
            return Found(*tuned(absolute, {"u": found.values}, replace(options, starts=1)))
        return again

    def _absolute_error(self, found: Found) -> float:
        """The worst integrated absolute error over the scenarios that the design was made on."""
        block = found.problem.blocks["u"]
        problem = TuningProblem(self._loop.diagrams(block), self._loop.error("absolute"), ())
        K = found.problem.variables.gain(found.tuned.x)
        return max(case.terms[0].evaluate(K, False).value for case in problem.cases(*found.tuned.scenarios))

    def _bandwidth(self, found: Found) -> float:
        """The frequency above which the nominal loop's gain stays under a half."""
        plant = self._loop.plants[0]
        values = found.values
        closed = found.problem.cases()[0].whole.closed(found.problem.variables.gain(found.tuned.x), False)
        grid = closed.pole_grid / (self._loop.dt or 1.0)
        controller = values["kp"] + values["ki"] / (1j * grid[:, None, None])
        gains = abs(np.linalg.eigvals(plant.response(grid) @ controller)).max(axis=1)
        return float(grid[gains >= min(0.5, gains.max())][-1])

    @property
    def _is_resonant(self) -> bool:
        """Whether any plant's gain rises again, above what it was at lower frequencies."""
        for plant in self._loop.plants:
            gains = abs(plant.response(plant.grid)).ravel()
            if (gains > 1.2 * np.minimum.accumulate(gains)).any():
                return True
        return False

    def _slow_integral_action(self, block: PI) -> Values | None:
        """A feasible start, which every stable plant has if a small ki can invert its static gain."""
        plant = self._loop.plants[0]
        if plant.unstable_poles or plant.static_gain is None:
            return None
        pattern = next(each.pattern for each in block.arguments if each.name == "ki")
        inverse = np.where(pattern, np.linalg.pinv(np.where(pattern.T, plant.static_gain, 0.0)), 0.0)
        problem = self._loop.problem(block, None)
        variables = problem.variables
        rate = plant.corner / SLOWER
        for _ in range(MAX_SLOWINGS if inverse.any() else 0):
            values = {"kp": 0 * inverse, "ki": rate * inverse}
            K = variables.gain(variables.with_values(variables.generic(0), block, values))
            if all(_is_feasible(case, K) for case in problem.cases(*WorstCaseSearch(problem).first())):
                return values
            rate /= SLOWER
        return None


def _is_feasible(case: Case, K: Array) -> bool:
    if not case.whole.closed(K, thorough=False).stable():
        return False
    return all(term.evaluate(K, False).value <= MET for term in case.terms)


class _CheatWatch:
    """A monitor that ends a search on the signed integral once that plainly cheats."""

    def __init__(self, absolute: TuningProblem) -> None:
        self._absolute = absolute
        self.has_cheated = False

    def __call__(self, record: Iteration) -> Status | None:
        if record.iteration % CHECK_EVERY or record.violation > 1e-2:
            return None
        K = self._absolute.variables.gain(record.point)
        error = self._absolute.cases()[0].terms[0].evaluate(K, False).value
        self.has_cheated = error > 2 * CHEATING * record.cost
        return Status.CALLBACK if self.has_cheated else None
