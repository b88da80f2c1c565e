"""Parallel work, lost starts, progress and Ctrl-C."""

import itertools
import os
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import threadpoolctl

import stabman
from stabman import BFGS, GradientSampling, design_hinf, design_lqr, models

from ..support import (
    every_structure,
    general_plant,
    lqr_cost,
    structure_of,
)

PLANT, WEIGHTS = models.random_plant(6, 2, 3, radius=1.1, seed=3), (np.eye(6), np.eye(2))


@every_structure
def test_pickling(kind):
    structure = pickle.loads(pickle.dumps(structure_of(kind, np.random.default_rng(0))))
    plant = pickle.loads(pickle.dumps(general_plant(np.random.default_rng(0), True)))
    design = pickle.loads(pickle.dumps(stabman.design_h2(plant, structure=structure, starts=1)))
    assert structure.contains(design.gain) and stabman.h2_norm(design.closed_loop) == pytest.approx(
        design.cost
    )
    assert not plant.A.flags.writeable


def designs(n_jobs):
    small = {"starts": 3, "seed": 5, "n_jobs": n_jobs}
    return [design_lqr(PLANT, *WEIGHTS, **small).gain, design_hinf(models.three_state(2), **small).gain]


def test_workers_and_dask_give_the_serial_gain():
    from dask.distributed import Client, LocalCluster

    threads, serial = threadpoolctl.threadpool_info(), designs(1)
    assert all(map(np.array_equal, designs(2), serial))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with LocalCluster(**settings) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert all(map(np.array_equal, designs(-1), serial))
    assert threadpoolctl.threadpool_info()[: len(threads)] == threads


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_share_the_finalists_of_a_dynamic_design(backend):
    def run(n_jobs):
        seen = []
        design = design_hinf(
            models.three_state(2), order=1, starts=3, n_jobs=n_jobs, callback=lambda r: seen.append(r.cost)
        )
        return design.gain.tolist(), [record.cost for record in design.history], seen

    with joblib.parallel_config(backend=backend):
        assert run(2) == run(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("iterations", [2, 20])
def test_a_callback_stops_the_workers(iterations):
    calls = itertools.count(1)
    design = design_hinf(
        models.three_state(2), starts=4, n_jobs=2, callback=lambda record: next(calls) >= iterations
    )
    assert design.status == "callback" and next(calls) == iterations + 1


def test_the_users_thread_setting_comes_back():
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        design_lqr(PLANT, *WEIGHTS, starts=2)
        assert threadpoolctl.threadpool_info() == before


def test_parallel_samples():
    problem = stabman.hinf_problem(stabman.StabilizingGains(models.three_state(2)))
    runs = [
        GradientSampling(n_jobs=n, max_iterations=3, seed=0).run(problem, initial_point=np.zeros((2, 2)))
        for n in (1, 2)
    ]
    assert np.array_equal(runs[0].point, runs[1].point)
    plant, sampler = models.heat(4).with_lqg_channels(), stabman.LogUniform(1, 100)
    costs = [
        stabman.sampled_loop_problem(plant, sampler, samples=4, n_jobs=n, seed=0).cost(np.eye(2))
        for n in (1, 2)
    ]
    assert costs[0] == costs[1]


class FailsOnce(BFGS):
    failed = False

    def _steps(self, probe, run):
        if not self.failed:
            self.failed = True
            raise FloatingPointError("in one start")
        return super()._steps(probe, run)


class Dies(BFGS):
    def _steps(self, probe, run):
        os._exit(1)


def test_a_lost_start_and_a_dead_worker():
    with pytest.warns(UserWarning, match="a start was lost"):
        assert design_lqr(PLANT, *WEIGHTS, optimizer=FailsOnce(), starts=3).converged
    with pytest.raises(stabman.StabmanError, match="worker process died"):
        design_lqr(PLANT, *WEIGHTS, optimizer=Dies(), starts=2, n_jobs=2)


def test_a_breakdown_in_the_last_stage_loses_no_design(monkeypatch):
    def breaks(self, candidate, supervisor):
        raise np.linalg.LinAlgError("in the last stage")

    monkeypatch.setattr("stabman.search.local.descent._Descent.converge", breaks)
    with pytest.warns(UserWarning, match="in the last stage"):
        design = design_lqr(PLANT, *WEIGHTS, starts=3)
    assert design.cost == pytest.approx(lqr_cost(PLANT, design.gain, *WEIGHTS))


def test_progress_bar(capsys):
    design = design_lqr(PLANT, *WEIGHTS, progress=True)
    assert f"best cost {design.cost:.4f}"[:-1] in capsys.readouterr().err


def press_after(iterations):
    left = iter(range(iterations, -1, -1))

    def press(record):
        if not next(left):
            raise KeyboardInterrupt

    return press


@pytest.mark.parametrize("iterations", [0, 30])
def test_ctrl_c_loses_nothing(iterations):
    with pytest.raises(KeyboardInterrupt) as caught:
        design_lqr(PLANT, *WEIGHTS, callback=press_after(iterations))
    design = caught.value.design
    assert design.status == "interrupted" and design.cost == pytest.approx(
        lqr_cost(PLANT, design.gain, *WEIGHTS)
    )
    assert design_lqr(PLANT, *WEIGHTS, initial=design).converged


@pytest.mark.parametrize(
    "plant", [models.three_state(2), models.heat(25).with_lqg_channels()], ids=["dense", "sparse"]
)
def test_ctrl_c_in_a_dynamic_design(plant):
    with pytest.raises(stabman.Interrupted) as caught:
        design_hinf(plant, order=1, starts=2, callback=press_after(3))
    design = caught.value.design
    assert design.cost == pytest.approx(stabman.hinf_norm(design.closed_loop), 1e-6)


INTERRUPTED_SCRIPT = """
import multiprocessing, os, signal, threading, time
import stabman

def press_ctrl_c():
    while not multiprocessing.active_children():
        time.sleep(0.01)
    time.sleep(0.2)
    os.killpg(0, signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=press_ctrl_c, daemon=True).start()
try:
    stabman.design_hinf(stabman.models.random_plant(20, 2, 3, seed=0).with_lqg_channels(), n_jobs=2,
    starts=99)
except stabman.Interrupted:
    print("interrupted")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_ctrl_c_while_the_workers_start_is_quiet():
    command = [sys.executable, "-c", INTERRUPTED_SCRIPT]
    ended = subprocess.run(command, capture_output=True, text=True, start_new_session=True, timeout=100)
    assert (ended.stdout, ended.stderr) == ("interrupted\n", "")
