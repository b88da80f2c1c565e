"""
An observer for a large model
=============================

A second-order observer for a large thermal model, by SH2OPT (section 7.1 of Den
Boef et al.).

The observer sees the heating u and one noisy temperature, and estimates
another. It is a controller whose output is subtracted from that temperature, so
the plant's H2 norm is the error.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import stabman


def observer_plant(A, E, heater, sensor, target, disturbance, noise):
    """w is the known heating, a disturbance of it, and the sensor's noise."""
    return stabman.Plant(
        A,
        0 * heater,
        [0 * sensor, sensor],
        E=E,
        B1=np.outer(heater, [1, disturbance, 0]),
        C1=target,
        D12=1,
        D21=[[1, 0, 0], [0, 0, noise]],
    )


def kalman_start(plant):
    """The Kalman filter of a two-state model that matches the plant at two
    frequencies."""
    E = scipy.sparse.eye_array(plant.n_states) if plant.E is None else plant.E
    heater, noise = plant.B1[:, 0], plant.D21[1, 2]
    disturbance = np.linalg.norm(plant.B1[:, 1]) / np.linalg.norm(heater)
    steady = scipy.sparse.linalg.spsolve(-plant.A, heater)
    rate = steady @ heater / (steady @ E @ steady)
    V = scipy.linalg.orth(
        np.column_stack(
            [
                steady,
                scipy.sparse.linalg.spsolve(
                    (rate * E - plant.A).tocsc(), heater
                ),
            ]
        )
    )
    A, B = (
        np.linalg.solve(V.T @ E @ V, V.T @ M)
        for M in (plant.A @ V, heater[:, None])
    )
    scale = np.sqrt(
        np.linalg.norm(plant.C1 @ V) / np.linalg.norm(B)
    )  # states that weigh input and output alike
    B, C, target = B * scale, plant.C[1:] @ V / scale, plant.C1 @ V / scale
    L = (
        scipy.linalg.solve_continuous_are(
            A.T, C.T, disturbance**2 * B @ B.T, noise**2
        )
        @ C.T
        / noise**2
    )
    return np.block([[np.zeros((1, 2)), target], [B, L, A - L @ C]])


def error(plant, K):
    return stabman.h2_norm(stabman.close_loop(plant, K))


def tune(plant, start, step, sampler, seed, iterations=100):
    """The paper's schedule: the step is halved every 20 iterations, and falls
    as 1 / k after 60."""
    strictly_proper = np.ones((3, 4), bool)
    strictly_proper[0, :2] = False
    problem = stabman.sampled_loop_problem(
        plant, sampler, samples=10, structure=strictly_proper, order=2
    )

    def schedule(k):
        return step / 2 ** (k // 20) if k <= 60 else step / 8 * 61 / k

    return (
        stabman.SH2OPT(schedule, max_iterations=iterations, seed=seed)
        .run(problem, initial_point=start)
        .point
    )


if __name__ == "__main__":
    heat = stabman.models.heat(26)
    plant = observer_plant(
        heat.A,
        None,
        heat.B[:, 0],
        heat.C[0],
        heat.C[1],
        disturbance=1.0,
        noise=0.1,
    )
    start = kalman_start(plant)
    without = error(plant, np.zeros((1, 2)))
    tuned = tune(
        plant, start, 0.15, stabman.LogUniform(0.1, 1e4), seed=0, iterations=60
    )
    best = stabman.design_h2(
        plant, order=2, strictly_proper=True, initial=start
    )
    print(
        "error of the reduced Kalman filter  "
        f"{error(plant, start) / without:.4f} of that without an observer"
    )
    print(
        "after SH2OPT                        "
        f"{error(plant, tuned) / without:.4f}"
    )
    print(f"design_h2                           {best.cost / without:.4f}")
