import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.test_util import check_grads

import stabman
from stabman import NotStabilizingError, StabilizingGains, lqr_problem, models, solve_lyapunov

from ..support import assert_close, both_domains, every_structure, lyapunov, scene


def by_hand(M, penalty=0.0):
    plant = M.plant

    @pymanopt.function.autograd(M)
    def cost(K):
        G = K @ plant.C
        P = solve_lyapunov((plant.A - plant.B @ G).T, np.eye(plant.n_states) + G.T @ G, dt=plant.dt)
        return anp.trace(P) + penalty * anp.sum(anp.sqrt(K**2 + 0.01))

    return pymanopt.Problem(M, cost)


@both_domains
def test_value_and_derivatives_in_both_modes(dt):
    np.random.seed(0)
    F, X = np.array(models.random_plant(3, 1, dt=dt, radius=0.6, seed=0).A), np.random.normal(size=(3, 3))
    assert_close(solve_lyapunov(F, X, dt=dt), lyapunov(F, X, dt), 1e-12)
    check_grads(lambda pair: solve_lyapunov(*pair, dt=dt), order=2)((F, X))


@both_domains
@every_structure
def test_lqr_cost_by_hand(dt, kind):
    _, other, K = scene(0, dt, kind)
    M = StabilizingGains(other.plant, other.structure, seed=0)
    own, reference, V = by_hand(M), lqr_problem(M, np.eye(4), np.eye(2)), M.random_tangent_vector(K)
    assert_close(own.riemannian_gradient(K), reference.riemannian_gradient(K), 1e-9)
    assert_close(own.riemannian_hessian(K, V), reference.riemannian_hessian(K, V), 1e-9)


@both_domains
@pytest.mark.parametrize(
    "name", ["QRNPO", "BFGS", "NaturalGradient", "HeavyBall", "AcceleratedOLQR", "GradientSampling"]
)
def test_our_optimizers_take_a_new_cost(dt, name):
    _, M, K = scene(1, dt, "blocks")
    problem = by_hand(M, penalty=0.5)
    best = pymanopt.optimizers.TrustRegions(verbosity=0).run(problem, initial_point=K)
    result = getattr(stabman, name)(seed=0).run(problem, initial_point=K)
    assert result.converged and result.cost == pytest.approx(best.cost, 1e-7)


def test_unstable_matrix():
    with pytest.raises(NotStabilizingError, match="eigenvalue 2"):
        solve_lyapunov(2, 1)
