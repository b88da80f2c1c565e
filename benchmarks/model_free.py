"""`ZerothOrder` on the plants of Guo et al., the two norm estimates, and `design_hinf_model_free`."""

import sys
from functools import partial

import numpy as np

import stabman
from examples.model_free import simulator
from stabman import models
from stabman.systems.plant import replaced

from .common import compleib, header, row, timed

TABLE = {"AC15": 15.4141, "HF2D11": 7.7223e4, "DLR2": 4009.4, "HE4": 22.8538}


def exact(plant):
    return stabman.hinf_problem(stabman.StabilizingGains(plant, metric="euclidean"))


def scheduled(problem, start, seed, rounds=10, iterations=500, size=1.0):
    """The paper's iteration in rounds, its step scaled by the slopes last met, and cut after a bad round."""
    random, K, cost, share = np.random.default_rng(seed), start, problem.cost(start), 0.02
    for _ in range(rounds):
        size = max(np.linalg.norm(K), size)
        probes = [1e-5 * size * W / np.linalg.norm(W) for W in random.standard_normal((8, *K.shape))]
        slope = np.sqrt(
            np.mean([((min(problem.cost(K + W), 2 * cost) - cost) / (1e-5 * size)) ** 2 for W in probes])
        )
        step = share * size / (K.size * slope)
        optimizer = stabman.ZerothOrder(
            lambda k, step=step: step * 0.05 ** (k / iterations),
            1e-2 * share * size,
            seed=random,
            max_iterations=iterations,
        )
        result = optimizer.run(problem, initial_point=K)
        K, cost, share = result.point, result.cost, share * (1.5 if result.cost < cost * (1 - 1e-3) else 0.4)
    return cost


def self_tuned(problem, start, seed, evaluations=10_000):
    """The least cost within the paper's budget: 5000 iterations of two evaluations."""
    optimizer = stabman.ZerothOrder(seed=seed, max_iterations=evaluations // (2 * start.size + 1))
    return optimizer.run(problem, initial_point=start).cost


def table():
    header("plant", "Table 1", "at the starts", "self-tuned", "given steps")
    for name, published in TABLE.items():
        problem = exact(plant := compleib(name))
        rough = (stabman.design_h2(plant, starts=1).gain, stabman.stabilize(plant).gain)
        ends = [[run(problem, K, seed) for seed, K in enumerate(rough)] for run in (self_tuned, scheduled)]
        cells = (", ".join(f"{cost:.6g}" for cost in costs) for costs in (map(problem.cost, rough), *ends))
        row(name, f"{published:g}", *cells)


def random_plants():
    header("states", "cost above design_hinf's, relative: at the start", "iterations", "at the end")
    for n, m, iterations in ((10, 5, 300), (50, 10, 200), (100, 20, 60)):
        plant = models.random_plant(n, m, m, dt=True, radius=0.9, seed=0).with_lq_channels(
            np.eye(n), np.eye(m)
        )
        problem, start = exact(plant), np.zeros((m, m))
        best = stabman.design_hinf(plant, initial=start, max_time=30).cost
        end = scheduled(problem, start, 0, rounds=5, iterations=iterations, size=1 / n)
        row(n, problem.cost(start) / best - 1, 5 * iterations, end / best - 1)


def estimates():
    header("start", "method", "simulations to within 1%: median", "most")
    plants = [models.random_plant(6, 2, 3, dt=True, radius=0.85, seed=seed) for seed in range(10)]
    for start, method in (
        ("random", "power"),
        ("random", "lanczos"),
        ("pulses", "power"),
        ("pulses", "lanczos"),
    ):
        counts = []
        for plant in plants:
            simulate = partial(simulator(replaced(plant, B1=plant.B, C1=plant.C)), np.zeros((2, 3)))
            target = 0.99 * stabman.hinf_norm(stabman.StateSpace(plant.A, plant.B, plant.C, dt=True))
            estimate = partial(
                stabman.estimate_hinf_norm, simulate, 2, horizon=200, seed=0, method=method, start=start
            )
            counts.append(3 + 7 * next(k for k in range(1, 500) if estimate(iterations=k) >= target))
        row(start, method, np.median(counts), max(counts))


def designs():
    header("plant", "true norm over design_hinf's", "simulations", "seconds", "status")
    plants = {"(C.1)": models.three_state(1), "(C.2)": models.three_state(2)}
    for seed in range(5):
        plant = models.random_plant(n := 4 + seed % 3, 2, 2 + seed % 2, dt=True, radius=0.9, seed=seed)
        plants[f"random, {n} states" + f", seed {seed}"] = plant.with_lq_channels(np.eye(n), np.eye(2))
    for name, plant in plants.items():
        design, seconds = timed(
            stabman.design_hinf_model_free,
            simulator(plant),
            np.zeros(plant.D.T.shape),
            plant.n_states,
            horizon=150,
        )
        row(
            name,
            exact(plant).cost(design.gain) / stabman.design_hinf(plant).cost,
            design.simulations,
            seconds,
            design.status,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("estimates", "designs", "random_plants", "table"):
        globals()[part]()
