"""Tunings under hard step goals, each checked by a fine simulation of its loop with SciPy."""

import sys
import warnings

import numpy as np
import scipy.linalg
import scipy.signal

import stabman
from stabman import blocks, goals

TUNINGS = 200
#: The simulation takes this many steps in each doubling of time.
STEPS = 2000
#: A limit of zero counts as this, as `StepResponse` says.
LEAST_OVERSHOOT = 1e-4
#: A limit counts as broken beyond this fraction of itself.
SLACK = 1e-3


def simulated(numerator, denominator):
    """The times and the step response, in fine steps until the slowest mode has decayed."""
    A, B, C, D = scipy.signal.tf2ss(numerator, denominator)
    poles = np.linalg.eigvals(A)
    state = np.linalg.solve(A, B)
    final = (D - C @ state).item()
    times, values = [0.0], [D.item()]
    span = 0.1 / abs(poles).max()
    while times[-1] < 20 / -poles.real.max():
        flow = scipy.linalg.expm(A * span / STEPS)
        for _ in range(STEPS):
            state = flow @ state
            times.append(times[-1] + span / STEPS)
            values.append(final + (C @ state).item())
        span = times[-1]
    return np.array(times), np.array(values) / final


def closed_loop(numerator, denominator, pid):
    """The polynomials of the loop from the setpoint to the output."""
    kp, ki, kd, Tf = (pid[name] for name in ("kp", "ki", "kd", "Tf"))
    forward = np.polymul(numerator, [kp * Tf + kd, kp + ki * Tf, ki])
    return forward, np.polyadd(forward, np.polymul(denominator, [Tf, 1, 0]))


def checked_tuning(seed):
    """Whether a random tuning is called feasible, and the largest fraction of a hard limit that it uses."""
    random = np.random.default_rng(seed)
    denominator = np.poly(-(10 ** random.uniform(-0.5, 0.5, random.integers(1, 4))))
    if random.integers(2):
        denominator = np.polymul(denominator, [1, random.uniform(0.6, 3), random.uniform(1, 9)])
    numerator = np.array([-random.uniform(0, 0.5), 1] if len(denominator) > 2 and random.integers(2) else [1])
    overshoot = random.choice([0, 0.002, 0.01, 0.05])
    settling_time = random.uniform(5, 20) if random.integers(2) else None

    plant = stabman.StateSpace(*scipy.signal.tf2ss(numerator, denominator))
    diagram = stabman.Diagram(y=(plant, "u"), u=(blocks.PID(), "r - y"))
    soft = goals.StepResponse("r", "y", rise_time=2.8)
    hard = goals.StepResponse("r", "y", overshoot=overshoot, settling_time=settling_time)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            tuning = stabman.tune(diagram, soft, [hard, goals.Sensitivity("y", 2)], starts=1)
        except stabman.InfeasibleError:
            return False, np.inf
    times, response = simulated(*closed_loop(numerator, denominator, tuning.parameters["u"]))
    used = [(response.max() - 1) / max(overshoot, LEAST_OVERSHOOT)]
    if settling_time is not None:
        used.append(abs(response[times >= settling_time] - 1).max(initial=0) / 0.02)
    return tuning.feasible, max(used)


def main(tunings=TUNINGS):
    used = [used for is_feasible, used in map(checked_tuning, range(tunings)) if is_feasible]
    print("| Tunings | Feasible | Falsely feasible | Largest use of a limit |")
    print("|---" * 4 + "|")
    print(f"| {tunings} | {len(used)} | {sum(each > 1 + SLACK for each in used)} | {max(used):.5f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
