"""LQR on networks: the excess over known optima, the dense method, scale, and a second worker."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import networkx
import numpy as np

import stabman

from .common import header, peak_megabytes, row, timed
from .network_problems import (
    chain,
    consensus,
    grid,
    hard_networks,
    lattice,
    mass_lattice,
    platoon,
    random_regular,
    ring,
    supply_chain,
)

SEEDS = range(3)


def sampled(problem, **keywords):
    """The design of a network, however small the plant is."""
    return problem.design(method="sampled", **keywords)


def dense(problem):
    """The exact design on the differential states, from one start."""
    A, B, C, Q = problem.dense()
    plant = stabman.Plant(A, B, C, dt=problem.plant.dt)
    return stabman.design_lqr(plant, Q, 1, structure=problem.mask.toarray(), starts=1)


def accuracy():
    header("network", "accuracy", "largest excess", "largest error / cost_error", "most seconds")
    problems = {"chain of 600": chain(600), "lattice": lattice(20), "ring of 1200": ring(1200)}
    problems |= {name: grid(name) for name in ("pegase_89", "pegase_1354", "pegase_2869")}
    for name, aim in [*((name, 1e-3) for name in problems), ("chain of 600", 1e-4), ("pegase_1354", 1e-4)]:
        problem = problems[name]
        runs = [timed(sampled, problem, seed=seed, accuracy=aim) for seed in SEEDS]
        exact = np.array([problem.exact_cost(design.gain) for design, _ in runs])
        errors = abs(exact - [design.cost for design, _ in runs]) / [design.cost_error for design, _ in runs]
        row(name, aim, exact.max() / problem.optimum - 1, errors.max(), max(time for _, time in runs))


def hard():
    """Networks with marginal modes, long chains, hubs or several time scales."""
    header("network", "highest exact cost", "known value", "largest error / cost_error", "most seconds")
    for name, make in hard_networks().items():
        problem = make()
        runs = [timed(sampled, problem, seed=seed) for seed in SEEDS]
        exact = np.array([problem.exact_cost(design.gain) for design, _ in runs])
        errors = abs(exact - [design.cost for design, _ in runs]) / [design.cost_error for design, _ in runs]
        row(name, f"{exact.max():.7g}", problem.optimum, errors.max(), max(time for _, time in runs))


def plane_consensus(side):
    return consensus(networkx.grid_2d_graph(side, side))


def without_optimum():
    """The exact cost on a grid too large for a dense design, which takes minutes for each gain."""
    header("network", "seed", "exact cost", "error / cost_error")
    problem = grid("pegase_9241")
    for seed in SEEDS:
        design = problem.design(seed=seed)
        exact = problem.exact_cost(design.gain)
        row("pegase_9241", seed, f"{exact:.0f}", abs(exact - design.cost) / design.cost_error)


def beside_dense():
    header("network", "differential states", "dense (s)", "default (s)", "sampled (s)")
    problems = {f"chain of {masses}": chain(masses) for masses in (25, 50, 100, 200, 400)}
    problems["lattice of 20 by 20"] = mass_lattice((20, 20))
    problems |= {name: grid(name) for name in ("pegase_89", "pegase_1354", "pegase_2869")}
    for name, problem in problems.items():
        exact = timed(dense, problem)[1]
        row(
            name,
            len(problem.dense()[0]),
            exact,
            timed(problem.design)[1],
            timed(sampled, problem, repeats=2)[1],
        )


def measured(make, size):
    problem = make(size)
    design, time = timed(problem.design)
    return problem.plant.n_states, f"{design.cost:.7g} +- {design.cost_error:.2g}", time, peak_megabytes()


def scale():
    """Each in a new process, whose peak of memory is then its own."""
    header("network", "states", "cost", "seconds", "MB")
    easy = [(grid, "pegase_2869"), (grid, "pegase_9241"), (grid, "pegase_13659")]
    easy += [(chain, 50_000), (chain, 500_000), (mass_lattice, (100, 100)), (mass_lattice, (16, 16, 16))]
    easy += [(random_regular, nodes) for nodes in (3000, 10_000, 100_000)]
    for make, size in *easy, (plane_consensus, 300), (platoon, 600), (supply_chain, 400):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row(f"{make.__name__} {size}", *process.submit(measured, make, size).result())


def workers():
    header("network", "accuracy", "one worker (s)", "two (s)", "speed-up")
    for name, problem in ("plane lattice", mass_lattice((100, 100))), ("pegase_2869", grid("pegase_2869")):
        for aim in 1e-3, 1e-4:
            one, two = (timed(problem.design, accuracy=aim, n_jobs=jobs, repeats=3)[1] for jobs in (1, 2))
            row(name, aim, one, two, one / two)


if __name__ == "__main__":
    workers()
    scale()
    accuracy()
    hard()
    without_optimum()
    beside_dense()
