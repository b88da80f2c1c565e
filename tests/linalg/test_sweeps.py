"""Solves without factors, the prediction of fill, and the kernels of each instruction set."""

import networkx
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.network_problems import mass_lattice, random_regular
from stabman.linalg import compiled
from stabman.linalg.sparse.factors import Factors, network_lu
from stabman.linalg.sparse.fill import predicted_fill
from stabman.linalg.sparse.lanes import LANES, LaneMatrix, add_inner_products
from stabman.linalg.sparse.relaxation import Relaxation

SETS = compiled.kernels.INSTRUCTION_SETS if compiled.limit >= 0 else ()
PRECISIONS = pytest.mark.parametrize(("precision", "error"), [(np.float32, 3e-5), (np.float64, 1e-10)])


@pytest.fixture(params=["NumPy", *SETS])
def kernels(request, monkeypatch):
    if request.param == "NumPy":
        monkeypatch.setattr(compiled, "limit", -1)
        yield
        return
    compiled.kernels.use_instruction_set(request.param)
    yield
    compiled.kernels.use_instruction_set(SETS[-1])


def shifted(problem, shift):
    return sp.csr_array(problem.plant.A - shift * sp.eye_array(problem.plant.n_states))


@PRECISIONS
@pytest.mark.parametrize("solver", [Relaxation, Factors])
@pytest.mark.parametrize("transposed_plant", [False, True])
@pytest.mark.parametrize("problem", [random_regular(60), mass_lattice((4, 5))], ids=["first", "second order"])
def test_solves(kernels, problem, transposed_plant, solver, precision, error):
    random = np.random.default_rng(0)
    M = shifted(problem, 3)
    M.data *= random.uniform(0.9, 1.1, M.nnz)
    M = M.T if transposed_plant else M
    B = random.standard_normal((M.shape[0], LANES)).astype(precision)
    solves = solver(M, precision)
    for transpose in False, True:
        exact = np.linalg.solve((M.T if transpose else M).toarray(), B)
        assert np.linalg.norm(solves.solve(B, transpose=transpose) - exact) <= error * np.linalg.norm(exact)


@PRECISIONS
def test_products(kernels, precision, error):
    random = np.random.default_rng(0)
    M = sp.random_array((150, 150), density=0.1, rng=random, format="csr")
    X, Y = random.standard_normal((2, 150, LANES)).astype(precision)
    lanes = LaneMatrix(M, precision)
    assert lanes.times(X, Y) == pytest.approx(Y + M @ X, abs=error)
    assert lanes.forms(X) == pytest.approx((X * (M @ X)).sum(axis=0), abs=10 * error)
    pairs = tuple(each.astype(np.int32) for each in M.tocoo().coords)
    entries = np.ones(M.nnz)
    add_inner_products(pairs, X, Y, 2.0, entries)
    assert entries == pytest.approx(1 + 2 * (X.astype(float) @ Y.T)[pairs], abs=error)


def test_sweeps_are_refused_where_they_may_diverge():
    problem = random_regular(60)
    assert Relaxation(shifted(problem, 3), np.float64).converges
    assert not Relaxation(shifted(problem, 0.4), np.float64).converges  # the plant has a pole at 0.5


@pytest.mark.parametrize(
    "graph",
    [
        networkx.grid_graph((50, 50)),
        networkx.grid_graph((12, 12, 12)),
        networkx.random_regular_graph(4, 1500, seed=0),
        networkx.random_labeled_tree(2000, seed=0),
        networkx.star_graph(2000),
    ],
    ids=["plane", "cube", "random", "tree", "star"],
)
def test_the_predicted_fill(graph):
    M = networkx.laplacian_matrix(graph) + sp.eye_array(len(graph))
    factors = network_lu(M)
    assert 0.5 < predicted_fill(M) / (factors.L.nnz + factors.U.nnz) < 2
