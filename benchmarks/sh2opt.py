"""SH2OPT on the damped wave, and on an observer for the 7488-state thermal block."""

import numpy as np
import scipy.integrate
import scipy.io

import stabman
from examples import observer
from stabman import models

from .common import data, header, row, timed


def wave_norm(mu):
    """The H2 norm by the trapezoidal rule, and the tail's mean square in closed form."""
    w = np.linspace(1e-6, 2e4, 1_000_000)
    squares = (abs(models.damped_wave(np.array(mu, float), 1j * w)) ** 2).sum(axis=(1, 2))
    return np.sqrt(
        (scipy.integrate.trapezoid(squares, w) + (squares * w**2)[-50_000:].mean() / w[-1]) / np.pi
    )


def wave_run(seed):
    problem = stabman.sampled_h2_problem(
        models.damped_wave, 2, stabman.LogUniform(1e-2, 1e4), samples=1000, bounds=[(None, 0)] * 2
    )
    optimizer = stabman.SH2OPT(lambda k: 1e-2 / 2 ** (k // 200), max_iterations=2000, seed=seed)
    return optimizer.run(problem, initial_point=[0, 0])


if __name__ == "__main__":
    header("wave, seed", "mu", "norm over the open loop's (best: 0.8262)", "seconds")
    for seed in range(5):
        result = wave_run(seed)
        row(seed, result.point.round(4), wave_norm(result.point) / wave_norm([0, 0]), result.time)

    file = scipy.io.loadmat(data("thermal/thermal_block_7488.mat"))
    block = stabman.Plant(file["A"], file["B"], file["C"], E=file["E"])
    plant = observer.observer_plant(
        block.A, block.E, block.B[:, 0], block.C[0], block.C[1], disturbance=1.0, noise=0.1
    )
    start, without = observer.kalman_start(plant), observer.error(plant, np.zeros((1, 2)))
    header("thermal observer", "error over that without one", "seconds")
    row("reduced Kalman filter", observer.error(plant, start) / without, "")
    for seed in range(5):
        K, seconds = timed(observer.tune, plant, start, 1.0, stabman.LogUniform(1e-2, 1e4), seed)
        row(f"SH2OPT, seed {seed}", observer.error(plant, K) / without, seconds)
    design, seconds = timed(stabman.design_h2, plant, order=2, strictly_proper=True)
    row("design_h2", design.cost / without, seconds)
