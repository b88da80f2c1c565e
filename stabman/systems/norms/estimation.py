"""The H-infinity norm from simulations alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...checks import Array, MatrixLike, Seed, as_choice, as_count, as_generator
from ...linalg.dense import norm
from .experiments import Overflow, Pulses, Simulator, adjoint, unstable_error


class WorstInput(NamedTuple):
    """The largest gain found, and the input of unit energy that has it."""

    gain: float
    signal: Array


def estimate_hinf_norm(
    simulate: Callable[[Array], MatrixLike],
    n_inputs: int,
    *,
    horizon: int,
    iterations: int,
    seed: Seed = None,
    method: str = "lanczos",
    start: str = "pulses",
) -> float:
    """Estimate the H-infinity norm of a discrete-time system from simulations.

    The estimate is the largest ratio of output to input energy over the horizon. It is a lower bound that
    tends to the norm.

    Parameters
    ----------
    simulate : callable
        From an input of shape ``(horizon, n_inputs)`` to the output ``(horizon, outputs)``, from rest.
    n_inputs : int
        The number of inputs.
    horizon : int
        The steps of a simulation.
    iterations : int
        The number of iterations, each of which takes ``n_inputs * outputs + 1`` simulations.
    seed : int, Generator or None
        The seed of the random numbers.
    method : {"lanczos", "power"}
        The power iteration of Guo et al., or Lanczos on the same experiments.
    start : {"pulses", "random"}
        The first input: a sinusoid that the responses to pulses suggest, or noise as in the paper.

    Returns
    -------
    float
        The estimate.

    Raises
    ------
    NotStabilizingError
        If the response to a pulse grows. One that has not decayed by the horizon gives a warning.

    See Also
    --------
    hinf_norm, design_hinf_model_free

    Examples
    --------
    >>> import scipy.signal
    >>> def simulate(w):
    ...     return scipy.signal.lfilter([0, 1], [1, -0.5], w, axis=0)
    >>> round(stabman.estimate_hinf_norm(simulate, 1, horizon=200, iterations=5, seed=0), 2)
    2.0
    """
    simulator = Simulator(simulate, as_count("n_inputs", n_inputs, 1), horizon)
    iterations = as_count("iterations", iterations, 1)
    power = as_choice("method", method, "lanczos", "power") == "power"
    guided = as_choice("start", start, "pulses", "random") == "pulses"
    noise = as_generator(seed).standard_normal(simulator.shape)
    try:
        pulses = Pulses(simulator.run, simulator.shape)
        if pulses.grows:
            raise Overflow
        pulses.warn_if_cut_off(stacklevel=2)
        if guided:  # a little noise lets the iteration find a peak that the pulses have ranked wrongly
            signal = pulses.suggested_input()
            noise = signal + 1e-2 * norm(signal) / norm(noise) * noise
        return worst_input(simulator.run, [noise], iterations, power=power).gain
    except Overflow:
        raise unstable_error("the system") from None


def worst_input(
    run: Callable[[Array], Array], starts: Sequence[Array], iterations: int, *, power: bool = False
) -> WorstInput:
    """The best combination of all inputs tried, each new one being the adjoint's response to the best output.

    From one start these span the Krylov space, so this is the method of Lanczos. The power iteration
    keeps only the newest.
    """
    shape = starts[0].shape
    inputs = np.zeros((0, starts[0].size))
    outputs = []
    for k in range(iterations + 1):
        for start in starts:
            w = start.ravel()
            for _ in range(2):
                w = w - (inputs @ w) @ inputs
            if norm(w) > 1e-9 * norm(start):
                inputs = np.vstack([inputs, w / norm(w)])
                outputs.append(run(inputs[-1].reshape(shape)))
        flat = np.reshape(outputs, (len(outputs), -1))
        weights = np.linalg.eigh(flat @ flat.T)[1][:, -1]
        z = np.tensordot(weights, outputs, 1)
        best = WorstInput(norm(z), (weights @ inputs).reshape(shape))
        if k == iterations:
            break
        starts = [adjoint(run, z, shape[1])]
        if not starts[0].any():
            break
        if power:
            inputs = inputs[:0]
            outputs = []
    return best
