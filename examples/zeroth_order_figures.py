"""
Descent without gradients
=========================

Figures 1 and 2 of Guo et al., from our own runs. Saves zeroth_order.png.

The number of iterations may be given as an argument; the paper has 5000. Its
plants of 50 and 100 states take minutes, so the first panel has smaller ones.
"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymanopt

import stabman
from model_free import simulator
from stabman import ZerothOrder, models, plot

ITERATIONS = int(sys.argv[1]) if sys.argv[1:] else 2000


def exact(plant):
    return stabman.hinf_problem(
        stabman.StabilizingGains(plant, metric="euclidean")
    )


def simulated(plant):
    M = stabman.StabilizingGains(plant, metric="euclidean")
    estimate = partial(
        stabman.estimate_hinf_norm,
        n_inputs=plant.n_states,
        horizon=40,
        iterations=1,
        seed=0,
    )
    return pymanopt.Problem(
        M,
        pymanopt.function.numpy(M)(
            lambda K: estimate(partial(simulator(plant), K))
        ),
    )


def run(problem, step, radius):
    return ZerothOrder(step, radius, max_iterations=ITERATIONS, seed=0).run(
        problem, initial_point=problem.manifold.structure.offset
    )


figure, ((sizes, oracles), (calls, plane)) = plt.subplots(
    2, 2, figsize=(10, 8), layout="constrained"
)
for n, m, dashes in ((5, 2, "-"), (10, 5, "--"), (20, 5, ":")):
    plant = models.random_plant(
        n, m, m, dt=True, radius=0.8, seed=0
    ).with_lq_channels(np.eye(n), np.eye(m))
    costs = np.array(
        [
            record.cost
            for record in run(exact(plant), 2e-4 / (n * m), 1e-4).history
        ]
    )
    sizes.plot(costs / costs[0], dashes, label=f"{n} states")
sizes.set(
    title="random plants",
    xlabel="iteration",
    ylabel="norm over that at the start",
)
sizes.legend()

second = models.three_state(2)
runs = {
    "exact norm": run(exact(second), 1e-4, 1e-3),
    "norm from simulations": run(simulated(second), 1e-4, 1e-3),
}
for label, dashes in zip(runs, ("-", "--"), strict=True):
    oracles.plot(
        [exact(second).cost(r.point) for r in runs[label].history],
        dashes,
        label=label,
    )
oracles.set(title="(C.2)", xlabel="iteration", ylabel="true norm")
oracles.legend()

first = exact(models.three_state(1))
result = run(first, 1e-3, 1e-4)
errors = np.minimum.accumulate(
    [record.cost / 5.506866127 - 1 for record in result.history]
)
calls.loglog(errors[1:], 2 * np.arange(1, len(errors)), label="(C.1)")
calls.set(
    title="probes needed",
    xlabel="relative error reached",
    ylabel="probes of the cost",
)
calls.tick_params(which="minor", labelbottom=False)
calls.legend()
plot.stabilizing_set(
    first,
    (-0.4, 0.4),
    (-1.2, 0.3),
    resolution=max(ITERATIONS // 30, 10),
    ax=plane,
)
plot.iterates(
    first, result, ax=plane, marker="", label="ZerothOrder"
).set_title("(C.1)")
figure.savefig("zeroth_order.png", dpi=90)
