"""Plants near the edge of what can be designed, with each reported number checked by mpmath."""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg

import stabman

DRAWS = 2000
DIGITS = 120
KINDS = "repeated poles", "nearly unreachable", "unreachable", "generic"


def exact(matrix):
    return mpmath.matrix(np.atleast_2d(matrix).tolist())


def exact_loop(plant, K):
    return exact(plant.A) - exact(plant.B) * exact(K) * exact(plant.C)


def exact_margin(plant, K):
    with mpmath.workdps(DIGITS):
        F = exact_loop(plant, K)
        poles = [F[0, 0]] if F.rows == 1 else mpmath.eig(F, right=False)
        return float(1 - max(map(abs, poles)) if plant.dt else -max(pole.real for pole in poles))


def exact_cost(plant, K, Q, R):
    """The LQR cost from the identity covariance, by the Kronecker form of the Lyapunov equation."""
    with mpmath.workdps(DIGITS):
        F = exact_loop(plant, K)
        gain = exact(K) * exact(plant.C)
        weight = exact(Q) + gain.T * exact(R) * gain
        pairs = [(i, j) for i in range(F.rows) for j in range(F.rows)]
        operator = mpmath.matrix(len(pairs))
        for row, (i, j) in enumerate(pairs):
            for column, (a, b) in enumerate(pairs):
                if plant.dt:
                    operator[row, column] = (row == column) - F[a, i] * F[b, j]
                else:
                    operator[row, column] = -F[a, i] * (b == j) - F[b, j] * (a == i)
        P = mpmath.lu_solve(operator, [weight[i, j] for i, j in pairs])
        return float(sum(P[k] for k, (i, j) in enumerate(pairs) if i == j))


def edge_plant(kind, random):
    """Its entries are multiples of 1/8 and its change of basis is unimodular, so its structure is exact."""
    dt = bool(random.integers(2))
    chain = random.integers(1, 4)
    others = random.integers(1, 5 - chain)

    def eighths(*shape):
        return random.choice([-1, 1], shape) * random.integers(1, 13, shape) / 8

    A = scipy.linalg.block_diag(dt * np.eye(chain) + np.diag(eighths(chain - 1), 1), eighths(others, others))
    B = eighths(chain + others, 1)
    if kind == "generic":
        A = eighths(*A.shape)
    elif kind == "nearly unreachable":
        B[chain - 1] *= 2.0 ** -random.integers(10, 45)
    elif kind == "unreachable":
        B[random.integers(chain) : chain] = 0
    if random.integers(2):
        T = np.eye(len(A)) + np.tril(random.integers(-1, 2, A.shape), -1)
        A, B = T @ A @ np.linalg.inv(T).round(), T @ B
    return stabman.Plant(A, B, dt=dt)


class Outcome(NamedTuple):
    kind: str
    ending: str
    #: The largest relative error of the cost, the margin and the limits.
    error: float = 0.0
    is_false_design: bool = False


def checked_draw(seed):
    random = np.random.default_rng(seed)
    kind = KINDS[random.integers(len(KINDS))]
    plant = edge_plant(kind, random)
    Q = 10 ** random.uniform(-30, 30) * np.eye(plant.n_states)
    R = 10 ** random.uniform(-30, 30) * np.eye(1) if random.integers(2) else np.eye(1)
    limit = [{}, {}, {"max_input_energy": 10 ** random.uniform(-2, 3)}, {"margin": 1e-3}][random.integers(4)]
    ending = "design"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            design = stabman.design_lqr(plant, Q, R, starts=2, **limit)
    except stabman.InfeasibleError as error:
        design, ending = error.design, "infeasible"
    except stabman.StabilizationError:
        return Outcome(kind, "refused")

    margin = exact_margin(plant, design.gain)
    if kind == "unreachable" or margin <= 0:
        return Outcome(kind, ending, is_false_design=True)
    pairs = [(design.cost, exact_cost(plant, design.gain, Q, R)), (design.stability_margin, margin)]
    for name, report in design.limits.items():
        value = margin if name == "margin" else exact_cost(plant, design.gain, 0 * Q, np.eye(1))
        pairs.append((report.value, value))
    return Outcome(kind, ending, max(abs(ours - true) / (true or 1) for ours, true in pairs))


def main(draws=DRAWS):
    outcomes = [checked_draw(seed) for seed in range(draws)]
    print("| Plants | Designs | Infeasible | Refused | False designs | Largest error |")
    print("|---" * 6 + "|")
    for kind in KINDS:
        own = [each for each in outcomes if each.kind == kind]
        endings = Counter(each.ending for each in own)
        counts = " | ".join(str(endings[name]) for name in ("design", "infeasible", "refused"))
        false = sum(each.is_false_design for each in own)
        print(f"| {kind} | {counts} | {false} | {max(each.error for each in own):.1e} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
