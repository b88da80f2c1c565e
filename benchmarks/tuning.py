"""`tune` beside what a user writes today: SciPy's differential evolution on python-control's norms."""

import time
import warnings

import numpy as np
import scipy.optimize

from .common import header, row, timed
from .tuning_problems import PROBLEMS

SECONDS = 120


class Ended(Exception):
    pass


def evolution(problem, target):
    """Whether it comes within 0.5% of the target in time, with the hard goals within 0.5% too."""
    deadline = time.perf_counter() + SECONDS

    def penalized(x):
        try:
            soft, hard = (min(max(values, default=0), 1e9 * target) for values in problem.peer(x))
        except (ArithmeticError, ValueError):
            soft, hard = 1e9 * target, 0
        if (reached := soft <= 1.005 * target and hard <= 1.005) or time.perf_counter() > deadline:
            raise Ended(reached)
        return np.log(soft / target) + 20 * np.log(max(hard, 1))

    try:
        with warnings.catch_warnings(action="ignore"):
            scipy.optimize.differential_evolution(
                penalized, problem.ranges, rng=0, tol=0, maxiter=10**6, polish=False
            )
    except Ended as end:
        return end.args[0]
    return False


if __name__ == "__main__":
    header("problem", "over the reference, worst of 3 seeds", "tune (s)", "evolution (s)", "ratio")
    ratios = []
    for name, make in PROBLEMS.items():
        problem = make()
        runs = [timed(problem.solve, seed) for seed in range(3)]
        values = [problem.peer(problem.vector(result.parameters)) for result, _ in runs]
        assert all(max(hard, default=0) <= 1 + 1e-5 for _, hard in values), name
        reached, theirs = timed(evolution, problem, runs[0][0].soft)
        ratios.append(theirs / (ours := float(np.mean([seconds for _, seconds in runs]))))
        worst = max(max(soft) for soft, _ in values) / problem.reference
        row(name, f"{worst:.4f}", ours, f"{theirs:.3g}{'' if reached else ', not reached'}", ratios[-1])
    print(f"\ngeometric mean {np.exp(np.log(ratios).mean()):.3g}")
