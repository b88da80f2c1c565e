"""Learning: the time of a derivative, and how near noisy gradients and rollouts come to the optimum."""

import autograd
import numpy as np

import stabman

from .common import header, row, timed
from .learning_problems import noisy_problem, tasks

SEEDS = range(10)


def backward_pass():
    header("50 states", "design (ms)", "optimal_gain (ms)", "backward pass (ms)")
    plant = stabman.models.mass_spring(25)
    for name, mask in ("no structure", None), ("one hop", stabman.models.mass_spring_mask(25, 1)):
        design = timed(stabman.design_lqr, plant, 1, 1, structure=mask, repeats=5)[1]
        record = autograd.make_vjp(
            lambda A, mask=mask: stabman.optimal_gain(A, plant.B, 1, 1, structure=mask)[0]
        )
        (pull_back, K), forward = timed(record, np.array(plant.A), repeats=5)
        row(name, 1e3 * design, 1e3 * forward, 1e3 * timed(pull_back, np.ones_like(K), repeats=5)[1])


def rollouts():
    header("plant", "largest excess from 2000", "from 50,000 that ignore the generator")
    for name, task in tasks().items():
        excesses = []
        for budget in 2000, 50_000:
            gains = []
            for seed in SEEDS:
                own = np.random.default_rng(seed + 100)
                rollout = (
                    task.rollout if budget == 2000 else lambda K, _, own=own, task=task: task.rollout(K, own)
                )
                design = stabman.design_lqr_model_free(
                    rollout, task.start, structure=task.mask, max_rollouts=budget, seed=seed
                )
                gains.append(design.gain)
            excesses.append(max(map(task.excess, gains)))
        row(name, *excesses)


def noisy_gradients():
    header("StochasticGradient on the noisy P2", "largest excess", "largest error of the reported cost")
    task = tasks()["P2"]
    results = [
        stabman.StochasticGradient().run(noisy_problem(seed), initial_point=task.start) for seed in SEEDS
    ]
    errors = [abs(result.cost / task.cost(result.point) - 1) for result in results]
    row("500 steps", max(task.excess(result.point) for result in results), max(errors))


if __name__ == "__main__":
    backward_pass()
    noisy_gradients()
    rollouts()
