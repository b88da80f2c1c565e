"""Each quick route gives the plain answer: sweeps, threads, a head start and a horizon's recursion."""

import joblib
import numpy as np
import pytest
import scipy.sparse as sp

import stabman
from benchmarks.moments import by_recursion
from benchmarks.network_problems import chain, mass_lattice, platoon, random_regular
from stabman.costs.network import adjoint
from stabman.linalg.sparse import factors, fill


@pytest.fixture
def no_room_for_factors(monkeypatch):
    monkeypatch.setattr(fill, "BYTES_PER_ENTRY", 1e15)
    monkeypatch.setattr(factors, "network_lu", lambda *_, **__: pytest.fail("a loop was factored"))


@pytest.mark.parametrize("problem", [random_regular(150), mass_lattice((4, 4, 4))], ids=["random", "cube"])
def test_a_design_without_factors(problem, no_room_for_factors):
    design = problem.design(method="sampled")
    exact = problem.exact_cost(design.gain)
    assert exact == pytest.approx(problem.design(initial=design).cost, rel=1e-3)
    assert abs(design.cost - exact) <= 4 * design.cost_error
    poles = np.linalg.eigvals(problem.plant.A - problem.plant.B @ design.gain.toarray())
    assert 0.5 < design.stability_margin / -poles.real.max() <= 1


@pytest.mark.parametrize("abscissa", [-0.02, 0.0, 0.02])
def test_sweeps_see_one_mode_that_is_not_stable(abscissa, no_room_for_factors, monkeypatch):
    monkeypatch.setattr(stabman.linalg.sparse.stability, "MAX_STEPS", (1000, 1000))
    problem = random_regular(100)
    K = np.diag([-1.0, *[1.5] * 99])
    K += (np.linalg.eigvalsh(problem.plant.A - K)[-1] - abscissa) * np.eye(100)
    M = stabman.StabilizingGains(problem.plant, problem.mask, method="sampled")
    assert M.contains(sp.csr_array(K)) == (abscissa < 0)


def test_factors_that_are_needed_and_do_not_fit_are_refused(no_room_for_factors):
    problem = random_regular(100)
    with pytest.raises(MemoryError, match="do not fit in memory"):
        stabman.stabilize(problem.plant, structure=problem.mask, set_aside=True, method="sampled")


@pytest.mark.parametrize("backend", [{}, {"backend": "loky"}], ids=["threads", "processes"])
def test_the_design_does_not_depend_on_the_workers(backend, monkeypatch):
    monkeypatch.setattr(adjoint, "HELPED_STATES", 1)
    problem = mass_lattice((6, 6, 6))
    alone = problem.design(method="sampled")
    with joblib.parallel_config(**backend):
        shared = problem.design(method="sampled", n_jobs=2)
    assert abs(shared.gain - alone.gain).max() == 0 and shared.cost == alone.cost


@pytest.mark.parametrize("problem", [chain(100), mass_lattice((10, 10))], ids=["chain", "plane"])
def test_a_head_start_gives_the_dense_answer(problem):
    design, plain = problem.design(), problem.design(starts=1)
    assert (design.method, design.cost_error, design.status) == ("dense", 0, "converged")
    assert design.history[0].cost < 1.002 * design.cost and design.history[0].cost != plain.history[0].cost
    assert design.cost == pytest.approx(problem.exact_cost(plain.gain), rel=1e-10)
    assert design.gain == pytest.approx(plain.gain, abs=1e-4)


def test_an_ill_conditioned_network_gets_the_usual_starts():
    assert platoon(100).design().cost == pytest.approx(667.68, abs=0.005)


@pytest.mark.parametrize("scale", [0.5, 1.0, 3.0])
def test_a_long_horizon_is_the_riccati_recursion(scale):
    random = np.random.default_rng(0)
    plant = stabman.Plant(scale * random.standard_normal((9, 9)) / 3, random.standard_normal((9, 3)), dt=True)
    design = stabman.design_lqr(plant, 1, 1, horizon=500, terminal=1)
    assert design.cost == pytest.approx(by_recursion(plant, 500), rel=1e-10) == design.lower_bound
    assert design.converged and design.gain.shape == (500, 3, 9) and design.stability_margin > 0
