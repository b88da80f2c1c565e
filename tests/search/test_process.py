"""Threads, seeds, time limits and sizes."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import pymanopt
import pytest
import threadpoolctl

from stabman import (
    BFGS,
    QRNPO,
    GradientSampling,
    InputError,
    StabilizingGains,
    design_lqr,
    hinf_problem,
    models,
)

from ..support import example_one

PLANT = models.random_plant(6, 2, 3, radius=1.1, seed=3)


def test_threads_leave_the_warning_filters_alone():
    design_lqr(PLANT, 1, 1, starts=1)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: design_lqr(models.random_plant(8, 2, seed=k), 1, 1), range(40)))
    assert warnings.filters == before


def test_overlapping_designs_restore_the_blas_threads():
    second_runs, first_ended = threading.Event(), threading.Event()

    def second():
        design_lqr(
            PLANT, 1, 1, starts=1, callback=lambda record: second_runs.set() or not first_ended.wait(30)
        )

    def meet(record):
        if not second_runs.is_set():
            thread.start()
        return second_runs.wait(30)

    with threadpoolctl.threadpool_limits(2):
        before, thread = threadpoolctl.threadpool_info(), threading.Thread(target=second)
        design_lqr(PLANT, 1, 1, starts=1, callback=meet)
        first_ended.set()
        thread.join()
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("kind", [pymanopt.optimizers.NelderMead, pymanopt.optimizers.ParticleSwarm])
def test_seed_and_time_hold_for_pymanopts_optimizers(kind):
    plant, state = models.two_state(output_feedback=True), np.random.get_state()[1].copy()
    run = partial(design_lqr, plant, 1, 1, initial=[[3.15], [0.45]])
    first, second = (run(optimizer=kind(max_iterations=10, verbosity=0)) for _ in range(2))
    assert np.array_equal(first.gain, second.gain) and first.cost < first.history[0].cost
    assert np.array_equal(np.random.get_state()[1], state)
    endless = kind(max_iterations=10**9, max_cost_evaluations=10**9, verbosity=0)
    assert design_lqr(PLANT, 1, 1, optimizer=endless, starts=1, max_time=0.2).status in (
        "max_time",
        "converged",
    )


def test_pymanopts_iteration_limit_is_named():
    optimizer = pymanopt.optimizers.SteepestDescent(max_iterations=2, verbosity=0)
    assert design_lqr(PLANT, 1, 1, optimizer=optimizer, starts=1).status == "max_iterations"


@pytest.mark.parametrize("kind", [BFGS, QRNPO, GradientSampling])
def test_a_seed_fixes_the_random_start(kind):
    problem = example_one(True)
    starts = [kind(seed=seed, max_iterations=0).run(problem).point.tolist() for seed in (0, 0, 1)]
    assert starts[0] == starts[1] != starts[2]
    assert not np.array_equal(*(kind(max_iterations=0).run(problem).point for _ in range(2)))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_samples_under_the_multiprocessing_backend():
    problem = hinf_problem(StabilizingGains(models.three_state(2)))

    def run(n_jobs):
        return GradientSampling(n_jobs=n_jobs, max_iterations=2, seed=0).run(
            problem, initial_point=np.zeros((2, 2))
        )

    with joblib.parallel_config(backend="multiprocessing"):
        assert np.array_equal(run(2).point, run(1).point)


def test_huge_counts():
    assert design_lqr(PLANT, 1, 1, starts=10**9, max_time=0.3).status == "max_time"
    with pytest.raises(InputError, match="limit is 5000"):
        design_lqr(PLANT, 1, 1, order=100_000)
