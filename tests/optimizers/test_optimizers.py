from itertools import pairwise

import numpy as np
import pymanopt
import pytest

import stabman
from stabman import (
    BFGS,
    QRNPO,
    CertificateLineSearcher,
    GradientSampling,
    Hewer,
    InputError,
    NaturalGradient,
    NotStabilizingError,
    Plant,
    ProjectedGradient,
    StabilizingGains,
    hinf_problem,
    lqr_problem,
    models,
)

from ..support import (
    DIAGONAL,
    OUTPUT,
    assert_close,
    both_domains,
    every_structure,
    example_one,
    growth,
    riccati_gain,
    saddle,
    scene,
)

SMOOTH = [QRNPO, NaturalGradient, ProjectedGradient, Hewer, BFGS]
both_examples = pytest.mark.parametrize(
    ("output", "case"), [(False, DIAGONAL), (True, OUTPUT)], ids=["diagonal", "output"]
)


def iterations(result):
    return next(r.iteration for r in result.history if r.gradient_norm < 1e-10 * r.cost)


@pytest.mark.parametrize(
    ("output", "certificate", "counts"),
    [
        (False, "norm", [59, 48, 132, 1301, 64, 534, 179]),
        (True, "norm", [33, 47, 37, 1289, 101, 422]),
        (False, "tight", [9, 6, 8, 14, 9, 8, 10]),
        (True, "tight", [8, 11, 6, 15, 10, 12]),
    ],
)
def test_example_one(output, certificate, counts):
    optimum, cost, starts = OUTPUT if output else DIAGONAL
    optimizer = QRNPO(certificate=certificate, safeguard=False, tolerance=1e-12)
    for start, count in zip(starts, counts, strict=True):
        result = optimizer.run(example_one(output), initial_point=start)
        assert result.converged and result.cost == pytest.approx(cost, 1e-10)
        assert_close(result.point, optimum, 1e-8)
        assert abs(iterations(result) - count) <= 1


def test_euclidean_connection_meets_indefinite_hessians_and_the_safeguard_passes_them():
    def statuses(safeguard):
        optimizer = QRNPO("euclidean", "norm", safeguard)
        return [optimizer.run(example_one(False), initial_point=K).status for K in DIAGONAL[2]]

    assert statuses(False).count("indefinite_hessian") == 5
    assert statuses(True) == ["converged"] * 7


@pytest.mark.parametrize(
    ("outputs", "connection", "limit", "least"),
    [(None, "riemannian", 30, 100), (2, "riemannian", 50, 98), (2, "euclidean", 50, 92)],
)
def test_example_two(outputs, connection, limit, least):
    random, converged = np.random.default_rng(0), 0
    for _ in range(100):
        A, B = random.uniform(size=(6, 6)), random.uniform(size=(6, 3))
        C = random.uniform(size=(outputs, 6)) if outputs else None
        mask = None if outputs else random.permutation(18).reshape(3, 6) < 9
        M = StabilizingGains(Plant(0.9 * A / abs(np.linalg.eigvals(A)).max(), B, C, dt=True), mask)
        optimizer = QRNPO(connection, "norm", safeguard=False, max_iterations=limit)
        converged += optimizer.run(
            lqr_problem(M, np.eye(6), np.eye(3)), initial_point=M.structure.offset
        ).converged
    assert converged >= least


def test_last_iterations_converge_quadratically():
    result = QRNPO(tolerance=1e-13).run(example_one(True), initial_point=OUTPUT[2][0])
    errors = [np.linalg.norm(record.point - result.point) for record in result.history]
    pairs = [(a, b) for a, b in pairwise(errors) if a < 0.1 and b > 1e-13]
    assert len(pairs) >= 2 and all(b < 10 * a**2 for a, b in pairs)


@both_examples
@pytest.mark.parametrize(
    "make",
    [
        pymanopt.optimizers.SteepestDescent,
        pymanopt.optimizers.ConjugateGradient,
        pymanopt.optimizers.TrustRegions,
        lambda **k: pymanopt.optimizers.SteepestDescent(CertificateLineSearcher(), **k),
    ],
)
def test_optimizers_of_pymanopt(output, case, make):
    for start in case[2]:
        result = make(verbosity=0).run(example_one(output), initial_point=start.astype(float))
        assert result.cost == pytest.approx(case[1], 1e-8)
        assert_close(result.point, case[0], 1e-4)


@both_domains
@every_structure
def test_smooth_optimizers_agree_and_stay_inside(dt, kind):
    _, M, K = scene(3, dt, kind)
    problem = lqr_problem(M, np.eye(4), np.eye(2))
    best = pymanopt.optimizers.TrustRegions(verbosity=0).run(problem, initial_point=K).cost
    for make in SMOOTH:
        result = make(tolerance=1e-6).run(problem, initial_point=K)
        assert result.converged and result.cost == pytest.approx(best, 1e-9), make
        assert all(
            growth(M.plant, r.point) < 0 and M.structure.contains(r.point) for r in result.history[:30]
        )


@both_domains
@pytest.mark.parametrize("make", [Hewer, QRNPO, BFGS])
def test_unconstrained_optimum_is_the_riccati_gain(dt, make):
    plant = models.random_plant(20, 4, dt=dt, seed=0)  # dimension 80, so QRNPO takes conjugate gradients
    result = make().run(
        lqr_problem(StabilizingGains(plant), np.eye(20), np.eye(4)), initial_point=np.zeros((4, 20))
    )
    assert result.converged and result.iterations < 60
    assert_close(result.point, riccati_gain(plant.A, plant.B, np.eye(20), np.eye(4), dt), 1e-6)


def test_newton_leaves_a_saddle():
    problem, K = saddle()
    result = QRNPO().run(problem, initial_point=K)
    assert result.converged and result.cost < problem.cost(K) - 1e-3


@pytest.mark.parametrize("metric", ["lyapunov", "euclidean"])
@pytest.mark.parametrize("optimizer", [BFGS(), GradientSampling(seed=0)], ids=str)
def test_nonsmooth_optimizers(metric, optimizer):
    result = optimizer.run(
        hinf_problem(StabilizingGains(models.three_state(2), metric=metric)), initial_point=np.zeros((2, 2))
    )
    assert result.cost == pytest.approx(4.898979486, 1e-4)
    assert result.converged and result.stationarity <= 1e-4


@pytest.mark.parametrize("make", SMOOTH)
def test_the_shared_loop(make, capsys):
    problem, start, seen = example_one(False), DIAGONAL[2][3], []
    cut = make(max_iterations=2).run(problem, initial_point=start, callback=seen.append)
    assert (cut.status, cut.converged, len(cut.history), len(seen)) == ("max_iterations", False, 3, 2)
    assert make(max_time=0).run(problem, initial_point=start).status == "max_time"
    assert make().run(problem, initial_point=start, callback=lambda record: True).status == "callback"
    with pytest.raises(NotStabilizingError, match="eigenvalue"):
        make().run(problem, initial_point=np.diag([5, 5]))
    with pytest.raises(InputError, match="off the structure"):
        make().run(problem, initial_point=start + 0.01)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("make", SMOOTH)
@pytest.mark.parametrize("mask", [[1, 1], [0, 0]])
def test_zero_gradient_and_zero_dimension(make, mask):
    M = StabilizingGains(Plant([[0, 1], [0, 0]], [0, 1], dt=True), mask)
    result = make().run(lqr_problem(M, np.eye(2), 1), initial_point=[0, 0])
    assert result.converged and result.cost == pytest.approx(3) and not result.point.any()


def test_a_stall_is_not_convergence():
    M = example_one(False).manifold
    function = pymanopt.function.numpy(M)
    uphill = pymanopt.Problem(
        M, function(lambda K: 1 + np.sum(K**2)), euclidean_gradient=function(lambda K: -K)
    )
    for make in (BFGS, NaturalGradient, QRNPO):
        assert make().run(uphill, initial_point=DIAGONAL[0]).status == "stalled"


def test_ctrl_c_carries_the_result():
    def press(record):
        raise KeyboardInterrupt

    with pytest.raises(stabman.Interrupted) as caught:
        BFGS().run(example_one(False), initial_point=DIAGONAL[2][0], callback=press)
    assert caught.value.result.iterations == 1
