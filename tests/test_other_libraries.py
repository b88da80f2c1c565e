"""SuperLU, daqp, autograd and SciPy's limits are used as their own documentation says."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, NonlinearConstraint

import stabman
from stabman import InputError, Plant, StabilizingGains, Structure, design_lqr
from stabman.linalg.domain import domain_of
from stabman.linalg.sparse.factors import Factors, Singular
from stabman.linalg.sparse.pencil import Pencil

PLANT = Plant([[0.5, 1], [0, -1]], np.eye(2))


def deficient_pattern(size, random):
    """No row or column is empty, but some rows have entries in fewer columns than their number."""
    crowded = random.integers(2, size // 2)
    matrix = (sp.random_array((size, size), density=3 / size, rng=random) + sp.eye_array(size)).tolil()
    matrix[:crowded, crowded - 1 :] = 0
    matrix[:crowded, 0] = 1
    matrix[-1, crowded - 1] = 1
    return sp.csr_array(matrix)[random.permutation(size)][:, random.permutation(size)]


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(8, 300))
def test_singular_patterns_are_refused(seed, size):
    matrix = deficient_pattern(size, np.random.default_rng(seed))
    with pytest.raises(Singular):
        Factors(matrix, np.float64)
    with pytest.raises(InputError, match="singular"):
        Pencil(matrix, matrix, domain_of(0)).resolvent(2.0)


@pytest.mark.parametrize("seed", range(5))
def test_a_network_whose_algebraic_block_is_singular(seed):
    A = sp.block_diag([-sp.eye_array(510), deficient_pattern(500, np.random.default_rng(seed))])
    E = sp.diags_array(np.r_[np.ones(510), np.zeros(500)])
    with pytest.raises(InputError, match=r"index|singular"):
        design_lqr(Plant(A, sp.eye_array(1010), E=E), 1, 1, structure=sp.eye_array(1010))


def network_manifold():
    identity = sp.eye_array(1100, format="csr")
    return StabilizingGains(Plant(-identity, identity), identity), identity


def test_a_lack_of_memory_is_not_instability(monkeypatch):
    def splu(*arguments, **keywords):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    manifold, K = network_manifold()
    monkeypatch.setattr(scipy.sparse.linalg, "splu", splu)
    with pytest.raises(MemoryError):
        manifold.contains(K)


def test_a_point_shares_nothing_with_the_mask():
    manifold, K = network_manifold()
    for point in (manifold.point(0 * K), manifold.zero_vector(K)):
        point.eliminate_zeros()
    assert (manifold.point(K) != K).nnz == 0 and manifold.contains(K)


def test_tied_entries_that_the_bounds_pin():
    low = np.array([[1.5, -np.inf], [-np.inf, 1.5]])
    high = np.where(np.eye(2), 1.5, np.inf)
    design = design_lqr(PLANT, 1, 1, structure=Structure.tied([[1, 2], [3, 1]]), bounds=(low, high))
    assert design.converged and design.gain.diagonal() == pytest.approx(1.5)


@pytest.mark.parametrize("function", [lambda K: K.diagonal(), lambda K: anp.linalg.svd(K)[1][0]])
def test_a_constraint_that_autograd_cannot_follow(function):
    design = design_lqr(PLANT, 1, 1, constraints=[NonlinearConstraint(function, -np.inf, 1.1)], starts=1)
    assert np.max(function(design.gain)) == pytest.approx(1.1, rel=1e-4)


def test_keep_feasible_gets_a_warning():
    constraint = NonlinearConstraint(lambda K: K[0, 0], -np.inf, 1.1, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible"):
        design_lqr(PLANT, 1, 1, constraints=[constraint], starts=1)


def test_scipys_bounds():
    high = np.array([[1.1, 0.2], [9, 9]])
    expected = design_lqr(PLANT, 1, 1, bounds=(-1, high)).gain
    assert design_lqr(PLANT, 1, 1, bounds=Bounds(-1, high.ravel())).gain == pytest.approx(expected)
    assert stabman.Parameter(bounds=Bounds(0, 2)).bounds == (0, 2)


def test_a_pair_for_each_of_two_entries_gets_a_warning():
    with pytest.warns(UserWarning, match=r"read as \(low, high\).*\(\(0, 2\), \(1, 3\)\)"):
        design = design_lqr(Plant([[0, 1], [0, 0]], [0, 1]), 1, 1, bounds=[(0, 1), (2, 3)])
    assert design.gain == pytest.approx(np.array([[1, 3**0.5]]))
