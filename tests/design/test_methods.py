"""The choice of a method, and each cell of the table of keywords."""

import inspect
import itertools
import warnings

import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse as sp

import stabman
from benchmarks.network_problems import chain, grid, ring
from stabman import InputError, LowRank, Plant, design_lqr, stabilize
from stabman.costs.evaluation import Known
from stabman.costs.problem import GainProblem
from stabman.design import methods, router
from stabman.design.backend import Backend
from stabman.design.methods import IDLE, IF_MET, METHODS, NO, TABLE, YES
from stabman.design.request import checked_request
from stabman.geometry.design_problem import as_design_problem
from stabman.geometry.sets import GainSet
from stabman.search.candidate import Guess
from stabman.search.local.descent import local_solver
from stabman.search.task import Cost, Task
from tests.support import ROOT, data

A = np.array([[1.1, 0.2, 0], [0, 0.9, 0.3], [0.1, 0, 0.5]])
B = np.array([[1.0, 0], [0, 1], [0.5, 0.2]])
PLAIN = Plant(sp.csr_array(A), B, dt=True)
SMALL = PLAIN.with_lq_channels(1, 1)
MASK = np.array([[1, 0, 0], [0, 1, 0]])
#: For each row of the table, the function to call and the keywords that use that row.
USES = {
    "design_lqr": {},
    "design_h2": {"call": stabman.design_h2},
    "design_hinf": {"call": stabman.design_hinf, "starts": 1},
    "stabilize": {"call": stabilize},
    "a list of plants": {"plant": [PLAIN, Plant(0.9 * A, B, dt=True)], "starts": 1},
    "a plant with noise or modes": {"plant": PLAIN.with_noise([(0.1 * A, None)])},
    "discount": {"discount": 0.9},
    "horizon": {"horizon": 3},
    "structure": {"structure": MASK},
    "set_aside": {"call": stabilize, "set_aside": True},
    "order": {"order": 1, "starts": 1},
    "bounds": {"bounds": (-0.5, 0.5), "starts": 1},
    "margin": {"margin": 0.55, "starts": 1},
    "constraints": {"constraints": [(lambda K: K[0, 0], 0.5)], "starts": 1},
    "max_input_energy": {"max_input_energy": 0.8},
    "optimizer": {"optimizer": stabman.BFGS(), "starts": 1},
    "an optimizer that needs a Hessian": {"optimizer": stabman.QRNPO(), "starts": 1},
    "coarse, or a multi-fidelity optimizer": {"call": stabman.design_hinf, "coarse": [SMALL], "starts": 1},
}
LOOSE = {
    "bounds": (-9, 9),
    "margin": 0.1,
    "constraints": [(lambda K: K[0, 0], 9)],
    "max_input_energy": 99,
}


def run(call=design_lqr, plant=SMALL, **keywords):
    return call(plant, 1, 1, **keywords) if call is design_lqr else call(plant, **keywords)


def array(K):
    return K.toarray() if sp.issparse(K) else K


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("keyword", TABLE)
def test_each_cell(keyword, method):
    cell = TABLE[keyword].cells[list(METHODS).index(method)]
    uses = USES[keyword]
    if cell == NO:
        with pytest.raises(InputError, match=f"is not available.*{method}") as refusal:
            run(**uses, method=method)
        assert str(refusal.value).startswith((keyword, uses.get("call", design_lqr).__name__))
        return
    if cell == IF_MET:
        with pytest.raises(InputError, match=f"breaks {keyword.split()[0]}"):
            run(**uses, method=method)
        uses = {name: LOOSE.get(name, value) for name, value in uses.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design = run(**uses, method=method)
    assert len(caught) == (cell == IDLE)
    assert design.method == method and f" {method}\n" in str(design)
    assert design.stability_margin > 0 and all(limit.met for limit in design.limits.values())
    assert len(design.limits) == (keyword.split()[0] in LOOSE)
    if uses.get("call") is not stabilize:
        # The sampled method keeps a margin by a barrier, which stops short of it.
        tolerance = 0.03 if (keyword, method) == ("margin", "sampled") else 2e-3
        assert design.cost == pytest.approx(run(**uses).cost, rel=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_the_keywords_that_every_method_serves(method):
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), np.eye(2))
    start = run().gain * 0.7
    for keywords in ({"starts": 2}, {"initial": start}, {"over": "mean"}, {"plant": [SMALL]}, {"n_jobs": 2}):
        assert run(**keywords, method=method).cost == pytest.approx(np.trace(P), rel=2e-3)
    mild = run(initial=start, target=2 * np.trace(P), method=method)
    assert mild.status == "target_reached" and 1.01 * np.trace(P) < mild.cost < 2 * np.trace(P)


@pytest.mark.parametrize(
    "wrong",
    [
        {"initial": "garbage"},
        {"initial": np.ones((4, 4))},
        {"target": "abc"},
        {"over": "bogus"},
        {"margin": -1},
        {"order": 0.5},
        {"strictly_proper": True},
        {"bounds": 1},
        {"accuracy": 2},
        {"discount": 0},
        {"terminal": 1},
        {"starts": 0},
        {"optimizer": "BFGS"},
        {"max_input_energy": -1},
    ],
    ids=str,
)
def test_a_wrong_value_gets_one_error_from_all_methods(wrong):
    messages = set()
    for method in METHODS:
        with pytest.raises(InputError, match=next(iter(wrong)).replace("_", ".")) as error:
            run(**wrong, method=method)
        messages.add(str(error.value))
    assert len(messages) == 1


def test_the_manual_has_the_table():
    assert methods.manual_table() in (ROOT / "docs/methods.md").read_text()
    keywords = {*inspect.signature(design_lqr).parameters, *inspect.signature(stabilize).parameters}
    keywords |= {*stabman.__all__}
    assert {name for name in TABLE if name.isidentifier()} <= keywords


def tridiagonal(n=1100):
    inputs = np.eye(n, 2)
    return Plant(sp.diags_array([0.3, -1, 0.3], offsets=[-1, 0, 1], shape=(n, n)), inputs), LowRank(inputs.T)


def test_the_default_choice():
    few, Q = tridiagonal()
    ports = Plant(few.A, few.B, few.B.T)
    network = chain(520)
    assert design_lqr(few, Q, 1).method == design_lqr([few], Q, 1).method == "low-rank"
    assert design_lqr(ports, Q, 1, covariance=Q).method == stabilize(ports).method == "reduced"
    assert network.design().method == "sampled"
    assert stabilize([network.plant], structure=network.mask).method == "sampled"
    assert chain(20).design().method == "dense"
    assert run(discount=0.9).method == "moments"
    with pytest.raises(InputError, match=r"method.*'low-rank'"):
        run(method="quick")


def test_a_riccati_gain_that_meets_the_limits_is_the_answer():
    plant, Q = tridiagonal()
    design = design_lqr(plant, Q, 1, bounds=(-1000, 1000), margin=0.1, max_input_energy=10)
    assert design.method == "low-rank" and design.cost == pytest.approx(0.892104, rel=1e-6)
    assert not any(limit.active for limit in design.limits.values())
    Y = scipy.linalg.solve_continuous_lyapunov((plant.A - plant.B @ design.gain)[:60, :60], -np.eye(60))
    energy = np.trace(design.gain[:, :60] @ Y @ design.gain[:, :60].T)
    assert design.limits["max_input_energy"].value == pytest.approx(energy, rel=1e-8)


def test_a_plant_that_no_sparse_method_serves_is_made_dense():
    plant, _ = tridiagonal(5000)
    for keywords in ({}, {"structure": sp.eye_array(2, 5000), "margin": 0.1}):
        request = checked_request("design_lqr", plant, Q=1, R=1, **keywords)
        assert router.backends_for(request)[-1].method == "dense"

    plant, _ = tridiagonal(610)
    with pytest.warns(UserWarning, match="610 states are made dense.*max_time"):
        design = stabilize(Plant(plant.A, plant.B, D=np.ones((610, 2))), max_time=0.1)
    assert design.method == "dense" and design.stability_margin == pytest.approx(0.4, rel=1e-4)

    large = chain(2600)
    with pytest.raises(InputError, match=r"order is not available for a network.*'dense'.*5000 states"):
        large.design(order=1)


def test_a_small_plant_with_algebraic_equations_is_dense():
    E = sp.diags_array([1.0, 1, 0])
    plant = Plant(sp.csr_array([[0, 1, 0], [0, 0, 1], [1, 0, 1.0]]), [0, 1, 0], np.eye(2, 3), E=E)
    design = design_lqr(plant, [1, 1, 0], 1, margin=1)
    assert design.method == "dense" and design.cost == pytest.approx(3.443013, rel=1e-6)
    assert isinstance(design.gain, sp.csr_array) and design.stability_margin == pytest.approx(1, rel=1e-4)
    assert design_lqr(plant, [1, 1, 0], 1, initial=design, discount=0.5).method == "moments"


def test_an_input_and_a_weight_on_an_algebraic_state():
    """With ``x2 = 2 x1 + u`` the plant is ``x1' = 3 x1 + u``, and the cost has a cross term."""
    plant = Plant(sp.csr_array([[1, 1], [2, -1.0]]), [0, 1], [1, 0], E=sp.diags_array([1.0, 0]))
    P = scipy.linalg.solve_continuous_are([[3]], [[1]], [[5]], [[2]], s=[[2]])
    assert design_lqr(plant, 1, 1, covariance=[4, 9]).cost == pytest.approx(4 * P[0, 0], rel=1e-9)


def test_a_small_grid_is_dense():
    data("grids/pegase_89.mat")
    problem = grid("pegase_89")
    design = problem.design()
    assert design.method == "dense" and sp.issparse(design.gain)
    assert design.cost == pytest.approx(problem.exact_cost(design.gain), rel=1e-9)
    assert design.cost == pytest.approx(problem.optimum, rel=1e-5)


def test_stabilize_on_a_network_takes_a_callback_and_an_optimizer():
    class Counting(stabman.NaturalGradient):
        runs = 0

        def _stepper(self):
            Counting.runs += 1
            return super()._stepper()

    problem = ring(60)
    seen = []
    keywords = {"structure": problem.mask, "method": "sampled", "margin": 0.2}
    design = stabilize(problem.plant, optimizer=Counting(), callback=seen.append, **keywords)
    assert Counting.runs == len(seen) == len(design.history) - 1 > 1 and sp.issparse(seen[0].point)
    with pytest.raises(stabman.StabilizationError, match="callback"):
        stabilize(problem.plant, callback=lambda record: True, **keywords)


@pytest.mark.parametrize("problem", [chain(30), ring(60)], ids=["chain", "ring"])
def test_a_network_with_a_discount_and_two_starts(problem):
    design = problem.design(method="sampled", discount=0.5, starts=2)
    exact = problem.design(discount=0.5, initial=design)
    assert exact.history[0].cost == pytest.approx(exact.cost, rel=2e-3)
    assert abs(design.cost - exact.history[0].cost) <= 4 * design.cost_error
    assert sum(minimum.count for minimum in design.minima) == 2
    poles = np.linalg.eigvals(problem.plant.A - problem.plant.B @ design.gain.toarray())
    margin = 1 - abs(poles).max() if problem.plant.dt else -poles.real.max()
    assert 0 < design.stability_margin <= margin


@pytest.mark.parametrize("over", ["worst", "mean"])
def test_a_list_of_plants_with_moments(over):
    """A discount is the same as scaling the plants, which the dense method can do."""
    plants = [Plant(A, B, dt=True), Plant(A.T, 2 * B, dt=True)]
    scaled = [Plant(0.9 * each.A, 0.9 * each.B, dt=True) for each in plants]
    keywords = {"Q": [np.eye(3), 2 * np.eye(3)], "R": 1, "over": over, "structure": MASK}
    design = design_lqr(plants, discount=0.81, **keywords)
    assert design.cost == pytest.approx(design_lqr(scaled, **keywords).cost, rel=1e-6)
    noisy = [each.with_noise([(0.2 * A, None)]) for each in plants]
    K = stabilize(noisy).gain
    assert all(stabman.StabilizingGains(each).contains(K) for each in noisy)
    assert stabman.StabilizingGains(noisy).contains(design_lqr(noisy, **keywords).gain)


def test_a_network_has_the_first_order_manifold():
    problem = chain(30)
    M = stabman.StabilizingGains([problem.plant], problem.mask, method="sampled")
    assert isinstance(M, stabman.StabilizingGains) and M.contains(M.random_point())
    assert not any(hasattr(M, name) for name in ("exp", "christoffel", "curvature", "certificate"))


@pytest.mark.parametrize("name", ["BFGS", "QRNPO", "NaturalGradient", "HeavyBall", "SQP"])
def test_the_manual_says_who_uses_a_preconditioner(name):
    given = stabman.lqr_problem(stabman.StabilizingGains(Plant(A, B, dt=True)), 1, 1)
    calls = []
    function = pymanopt.function.numpy(given.manifold)
    problem = pymanopt.Problem(
        given.manifold,
        function(lambda K: given.cost(K)),
        euclidean_gradient=function(lambda K: given.euclidean_gradient(K)),
        euclidean_hessian=function(lambda K, V: given.euclidean_hessian(K, V)),
        preconditioner=lambda K, V: calls.append(K) or V,
    )
    getattr(stabman, name)(max_iterations=3).run(problem, initial_point=0.7 * run().gain)
    page = (ROOT / "docs/optimizers.md").read_text()
    (sentence,) = [each for each in page.split(". ") if "`preconditioner`" in each]
    assert bool(calls) == (f"`{name}`" in sentence)


class ScalarCost(Cost):
    """The LQR cost of ``x' = a x + b u`` with unit weights, in closed form."""

    name = "LQR"

    def build_problem(self):
        (plant,) = self.design_problem.given

        def evaluate(K):
            rate = 2 * (plant.B * K - plant.A).item()
            value = (1 + K.item() ** 2) / rate if rate > 0 else np.inf
            return Known(value, 2 * (K - value * plant.B) / rate)

        return GainProblem(GainSet(self.design_problem.structure), evaluate, smooth=False)

    def values(self, K):
        return [self.problem.evaluate(K).value]


class ScalarBackend(Backend):
    method = "scalar"

    def task(self, request):
        design_problem = as_design_problem(request.plants, request.structure, 0, False)
        cost = ScalarCost(design_problem, request.over, self.constraints(request, design_problem))
        return Task(cost, lambda cost: itertools.repeat(Guess.fixed("zero", np.zeros((1, 1)))), local_solver)


def test_the_recipe_for_a_new_kind_of_plant(monkeypatch):
    """The three steps of the page on the architecture: a backend, a column, and a route."""
    monkeypatch.setitem(METHODS, "scalar", "a plant of one state")
    for name, row in TABLE.items():
        cell = YES if name in ("design_lqr", "bounds") else NO
        monkeypatch.setitem(TABLE, name, row._replace(cells=(*row.cells, cell)))
    others = router.routes
    monkeypatch.setattr(
        router, "routes", lambda r: [(ScalarBackend(), r.plants[0].n_states == 1), *others(r)]
    )

    seen = []
    design = design_lqr(Plant(1, 1), 1, 1, callback=seen.append)
    assert design.method == "scalar" and seen and design.cost == pytest.approx(1 + 2**0.5)
    assert design.stability_margin == pytest.approx(2**0.5, rel=1e-4)
    assert design_lqr(Plant(1, 1), 1, 1, bounds=(0, 2)).gain.item() == 2
    assert design_lqr(Plant(1, 1), 1, 1, margin=2).method == "dense"
    with pytest.raises(InputError, match="order is not available for a plant of one state"):
        design_lqr(Plant(1, 1), 1, 1, order=1, method="scalar")
