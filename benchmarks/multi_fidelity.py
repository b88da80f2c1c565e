"""Single-level gradient sampling, RMF-GS and AMF-GS from one start, on two kinds of hierarchy."""

import time

import numpy as np

import stabman
from stabman.costs.peak.hinf import exact_hinf_problem
from stabman.costs.problem import GainProblem

from .common import data, header, row, timed

#: The most iterations on each level, coarse to fine.
ITERATIONS = [40, 10, 60]
#: How near to the single level's final norm, relatively.
WITHIN = 1e-4


def counted(problem, times):
    def evaluate(K):
        times.append(time.monotonic())
        return problem.evaluate(K)

    return GainProblem(problem.gains, evaluate, smooth=False)


def compare(name, plants, order):
    (p, m), random = plants[0].D.shape, np.random.default_rng(0)
    start = 1e-2 * random.standard_normal((m + order, p + order))
    free = np.ones(start.shape)
    if order:  # strictly proper
        start[:m, :p], start[m:, p:], free[:m, :p] = 0, -np.eye(order), 0
    problems = [exact_hinf_problem(plant, stabman.Structure.from_mask(free)) for plant in plants]
    for problem in problems:
        problem.cost(start)  # builds a large level's reduced model
    costs = [
        timed(lambda f=problem.euclidean_gradient: [f(k * start) for k in (1.1, 1.2, 1.3)])[1] / 3
        for problem in problems
    ]
    print(
        f"\n{name}: {[plant.n_states for plant in plants]} states, a gradient in "
        f"{np.round(1e3 * np.array(costs), 1)} ms"
    )
    header("method", "final norm", f"to within {WITHIN:g} of the single level: finest evaluations", "seconds")
    target = None
    for method, optimizer, count in (
        ("single level", stabman.RestartedMultiFidelity(level_iterations=ITERATIONS[-1], seed=0), 1),
        ("RMF-GS", stabman.RestartedMultiFidelity(level_iterations=ITERATIONS, seed=0), 3),
        ("AMF-GS", stabman.ApproximateMultiFidelity(level_iterations=ITERATIONS, seed=0), 3),
    ):
        calls, began = [], time.monotonic()
        result = optimizer.run([*problems[-count:-1], counted(problems[-1], calls)], initial_point=start)
        target = target or result.cost
        at = next(
            (
                record.time
                for record in result.history
                if problems[-1].cost(record.point) <= target * (1 + WITHIN)
            ),
            np.inf,
        )
        row(method, f"{problems[-1].cost(result.point):.7f}", sum(call <= began + at for call in calls), at)
    design, seconds = timed(
        stabman.design_hinf, plants[-1], order=order, strictly_proper=order > 0, initial=start
    )
    row("the default, to its end", f"{design.cost:.7f}", "", seconds)


if __name__ == "__main__":
    compare(
        "dense heat models", [stabman.models.heat(points).with_lqg_channels() for points in (4, 7, 14)], 0
    )
    compare(
        "rail",
        [stabman.load_plant(data(f"rail/rail_{n}.mat")).with_lqg_channels() for n in (109, 371, 1357)],
        2,
    )
