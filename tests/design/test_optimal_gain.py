"""Derivatives of the optimal gain under each framework, against differences of SciPy's optimum."""

import importlib
import os
from functools import cache

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import stabman
from stabman import StabmanError, Structure, optimal_gain

NAMES = "A", "B", "Q", "R", "C", "N", "covariance"
P2 = np.array([[1.1, 0.3], [0, 0.9]]), np.array([0.0, 1])
STRUCTURES = {
    "output feedback": None,
    "mask": [[1, 0, 1], [0, 1, 1]],
    "ties": Structure.tied([[1, 2, 0], [0, 1, 3]]),
}


def framework(name):
    """The module. Where CI has promised it, its absence is a failure and no skip."""
    module = (
        importlib.import_module(name) if os.environ.get("STABMAN_FRAMEWORKS") else pytest.importorskip(name)
    )
    if name == "jax":
        module.config.update("jax_enable_x64", True)
    return module


def gradients(name, function, arrays):
    """The gradients of a function of a list of arrays, as NumPy's."""
    if name == "autograd":
        return autograd.grad(function)(arrays)
    module = framework(name)
    if name == "jax":
        return [np.asarray(X) for X in module.grad(function)([module.numpy.asarray(X) for X in arrays])]
    tensors = [module.tensor(X, requires_grad=True) for X in arrays]
    function(tensors).backward()
    return [X.grad.numpy() for X in tensors]


each_framework = pytest.mark.parametrize("name", ["autograd", "jax", "torch"])


def random_problem(dt):
    random = np.random.default_rng(3)
    A, B, C, N, S = (random.standard_normal(shape) for shape in ((4, 4), (4, 2), (3, 4), (4, 2), (4, 4)))
    A = 0.3 * A if dt else A / 2 - np.eye(4)
    return [A, B, np.diag([1.0, 2, 3, 4]), np.array([[1, 0.2], [0.2, 2]]), C, N / 5, np.eye(4) + S @ S.T / 5]


def scipy_optimum(arrays, basis, start, dt):
    """The gain and the cost, from the root of a gradient that complex steps give."""
    A, B, Q, R, C, N, covariance = arrays
    identity = np.eye(len(A))

    def cost(x):
        gain = np.tensordot(x, basis, 1) @ C
        F = A - B @ gain
        operator = np.eye(A.size) - np.kron(F, F) if dt else -np.kron(F, identity) - np.kron(identity, F)
        return (Q + gain.T @ R @ gain - 2 * N @ gain).ravel() @ np.linalg.solve(operator, covariance.ravel())

    def slope(x):
        return [cost(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(x))]

    x = scipy.optimize.root(slope, start, tol=1e-14).x
    return np.tensordot(x, basis, 1), cost(x)


def loss(K, cost):
    return K[0, 0] - 2 * K[1, 1] + K[0, 2] * K[1, 2] + K[0, 1] + 0.3 * cost


def designed(arrays, **keywords):
    return optimal_gain(**dict(zip(NAMES, arrays, strict=True)), **keywords)


@cache
def differences(kind, dt):
    """For each matrix, a random direction and the slope of the loss along it."""
    arrays = random_problem(dt)
    structure = STRUCTURES[kind]
    basis = structure.basis if kind == "ties" else Structure.from_mask(structure or np.ones((2, 3))).basis
    K = designed(arrays, structure=structure, dt=dt)[0]
    start = np.linalg.lstsq(basis.reshape(len(basis), -1).T, K.ravel())[0]
    found = []
    for k, name in enumerate(NAMES):
        V = np.random.default_rng(k).standard_normal(arrays[k].shape)
        V = V + V.T if name in ("Q", "R", "covariance") else V
        ahead, behind = (
            loss(*scipy_optimum([*arrays[:k], arrays[k] + step * V, *arrays[k + 1 :]], basis, start, dt))
            for step in (1e-5, -1e-5)
        )
        found.append((V, (ahead - behind) / 2e-5))
    return found


@each_framework
@pytest.mark.parametrize("dt", [0, True])
@pytest.mark.parametrize("kind", STRUCTURES)
def test_derivatives_in_all_seven_matrices(name, dt, kind):
    slopes = gradients(
        name, lambda X: loss(*designed(X, structure=STRUCTURES[kind], dt=dt)), random_problem(dt)
    )
    for slope, (V, expected) in zip(slopes, differences(kind, dt), strict=True):
        assert np.sum(slope * V) == pytest.approx(expected, rel=1e-6)


@each_framework
@pytest.mark.parametrize(
    ("A", "keywords", "on_R", "on_A"),
    [
        ([[0, 1], [-1, 0.2]], {}, -0.97800, [[2.61179, 0.30303], [0.50717, 1.14632]]),
        ([[0, 1], [-1, 0.2]], {"structure": [[0, 1]]}, -0.37730, [[0.12992, 0.38301], [-0.00572, 1.11433]]),
        (P2[0], {"dt": True}, -0.37860, [[5.06545, -0.63784], [1.13372, 0.57283]]),
    ],
)
def test_known_derivatives_with_numbers_as_weights(name, A, keywords, on_R, on_A):
    def total(arrays):
        return optimal_gain(arrays[0], [0, 1], [1, 1], arrays[1], **keywords)[0].sum()

    slopes = gradients(name, total, [np.array(A, float), np.array(1.0)])
    assert slopes[0] == pytest.approx(np.array(on_A), abs=1e-5) and slopes[1] == pytest.approx(on_R, abs=1e-5)


def test_a_warm_start_within_the_tolerance_still_moves():
    A, keywords = [[0, 1], [-1, 0.2]], {"structure": [[0, 1]]}
    K = optimal_gain(A, [0, 1], 1, 1, **keywords)[0]
    moved = optimal_gain(A, [0, 1], 1, 1 + 1e-8, initial=K, **keywords)[0]
    assert (moved - K).sum() / 1e-8 == pytest.approx(-0.37730, rel=1e-4)


@each_framework
@pytest.mark.parametrize(
    ("arguments", "keywords", "cause"),
    [
        ((-1, 1, 1), {"C": [[1], [1]]}, "singular"),
        ((-np.eye(2), np.eye(2), 1), {"covariance": [1, 0]}, "singular"),
        ((0, 1, 0), {}, "not attained"),
    ],
)
def test_a_derivative_that_does_not_exist(name, arguments, keywords, cause):
    assert np.isfinite(optimal_gain(*arguments, 1, **keywords)[1])
    with pytest.raises(StabmanError, match=cause):
        gradients(name, lambda R: optimal_gain(*arguments, R[0], **keywords)[0].sum(), [np.array(1.0)])


@each_framework
def test_single_precision_stays_single(name):
    A = P2[0].astype(np.float32)
    assert optimal_gain(A, P2[1].astype(np.float32), 1, 1, dt=True)[0].dtype == np.float32

    def total(arrays):
        K, cost = optimal_gain(arrays[0], [0, 1], 1, 1, dt=True)
        assert "float32" in str(K.dtype) and "float32" in str(cost.dtype)
        return K.sum()

    (slope,) = gradients(name, total, [A])
    assert slope.dtype == np.float32 and slope[0, 0] == pytest.approx(5.06545, rel=1e-5)


@each_framework
@pytest.mark.parametrize("dt", [0, True])
def test_solve_lyapunov(name, dt):
    F, X, V = random_problem(dt)[0], *np.random.default_rng(0).standard_normal((2, 4, 4))

    def entry(F, X):
        return (scipy.linalg.solve_discrete_lyapunov(F, X) if dt else -scipy.linalg.solve_lyapunov(F, X))[
            0, 1
        ]

    on_F, on_X = gradients(name, lambda arrays: stabman.solve_lyapunov(*arrays, dt=dt)[0, 1], [F, X])
    assert np.sum(on_F * V) == pytest.approx(
        (entry(F + 1e-6 * V, X) - entry(F - 1e-6 * V, X)) / 2e-6, rel=1e-6
    )
    assert np.sum(on_X * V) == pytest.approx(entry(F, V))


def test_a_second_derivative_is_refused():
    with pytest.raises(stabman.InputError, match="first derivatives"):
        autograd.grad(autograd.grad(lambda R: anp.sum(optimal_gain(*P2, 1, R, dt=True)[0])))(1.0)


def test_inside_jit_and_vmap():
    jax = framework("jax")

    def cost(R):
        return optimal_gain(*P2, 1, R, dt=True)[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(jax.numpy.array([1.0, 2.0]))
    assert (values[0], slopes[0]) == pytest.approx((11.284487, 1.73040), rel=1e-5)
    assert values[1] == pytest.approx(
        np.trace(scipy.linalg.solve_discrete_are(P2[0], P2[1][:, None], np.eye(2), 2))
    )
    lyapunov = jax.jit(jax.vmap(jax.grad(lambda F: stabman.solve_lyapunov(F, 1.0).sum())))
    assert np.asarray(lyapunov(jax.numpy.array([-1.0, -2.0]))) == pytest.approx([0.5, 0.125])


def test_a_batch_of_tensors():
    torch = framework("torch")
    A = torch.tensor(np.array([P2[0], 0.9 * P2[0], P2[0].T]), requires_grad=True)
    R = torch.tensor([[1.0]], dtype=torch.float64, requires_grad=True)
    B = [[0.5], [1]]
    K, costs = optimal_gain(A, B, 1, R, dt=True)
    assert K.shape == (3, 1, 2) and costs.shape == (3,)
    assert K[1].detach().numpy() == pytest.approx(optimal_gain(0.9 * P2[0], B, 1, 1, dt=True)[0])
    assert torch.autograd.gradcheck(lambda A, R: optimal_gain(A, B, 1, R, dt=True), (A, R))
    assert torch.autograd.gradcheck(lambda F: stabman.solve_lyapunov(F / 2, np.eye(2), dt=True), (A,))
