"""Random designs whose states, inputs, outputs and time are rescaled over ten decades."""

import sys

import control
import numpy as np

import stabman


def pair(seed):
    """A random plant, the same in other units, and a controller order."""
    random = np.random.default_rng(seed)
    n, (m, p) = random.integers(2, 7), random.integers(1, 3, 2)
    A, B, C, B1, C1, D12, D21 = map(
        random.standard_normal, [(n, n), (n, m), (p, n), (n, 2), (2, n), (2, m), (p, 2)]
    )
    A -= (np.linalg.eigvals(A).real.max() + random.uniform(0.05, 1)) * np.eye(n)
    x, u, y, (t,) = (10 ** random.uniform(-5, 5, size) for size in ((n, 1), m, (p, 1), 1))
    other = stabman.Plant(
        t * x * A / x.T, t * x * B * u, y * C / x.T, B1=t * x * B1, C1=C1 / x.T, D12=D12 * u, D21=y * D21
    )
    return stabman.Plant(A, B, C, B1=B1, C1=C1, D12=D12, D21=D21), other, int(seed % 4 == 3), (u, y, t)


def peer_norm(plant, controller, units):
    """slycot's norm of the loop, with the controller taken back to the first units."""
    (u, y, t), k, P = units, controller, plant
    K = control.ss(k.A / t, k.B * y.T / t, u[:, None] * k.C, u[:, None] * k.D * y.T)
    G = control.ss(
        P.A, np.hstack([P.B1, P.B]), np.vstack([P.C1, P.C]), np.block([[P.D11, P.D12], [P.D21, P.D]])
    )
    loop = G.lft(-K, *K.D.shape)
    return control.linfnorm(loop)[0] if loop.poles().real.max() < 0 else np.inf


if __name__ == "__main__":
    count, apart, wrong = int(sys.argv[1]) if sys.argv[1:] else 200, [], []
    for seed in range(count):
        plant, other, order, units = pair(seed)
        first, second = (stabman.design_hinf(each, order=order) for each in (plant, other))
        if abs(second.cost / first.cost - 1) > 1e-3:
            apart.append(f"{seed}: {first.cost:.5g} and {second.cost:.5g}")
        if abs(peer_norm(plant, second.controller, units) / second.cost - 1) > 1e-5:
            wrong.append(seed)
    print(
        f"of {count}, {len(apart)} end more than 0.1% apart {apart}, and {len(wrong)} are misreported {wrong}"
    )
