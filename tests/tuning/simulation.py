"""Loops with a delay in time, by Tustin's rule on fine steps and without stabman."""

import control
import numpy as np
import scipy.signal

s = control.tf("s")


def pid(kp, ki=0, kd=0, Tf=1):
    return kp + ki / s + kd * s / (Tf * s + 1)


def simulated(plant, delay, controller, end, *, load=False, steps_per_delay=2000):
    """The times and y, after a step in the reference or in the load."""
    step = delay / steps_per_delay
    filters = [_filter(system, step) for system in (plant, controller)]
    y = [np.zeros(steps_per_delay)]
    for _ in range(round(end / delay)):
        u = 1 - filters[1](y[-1]) if load else filters[1](1 - y[-1])
        y.append(filters[0](u))
    y = np.concatenate(y)
    return step * (np.arange(len(y)) + 0.5), y  # Tustin's rule begins a step half a sample early


def _filter(system, step):
    roots = scipy.signal.tf2zpk(system.num[0][0], system.den[0][0])
    sections = scipy.signal.zpk2sos(*scipy.signal.bilinear_zpk(*roots, 1 / step))
    state = np.zeros((len(sections), 2))

    def run(signal):
        output, state[:] = scipy.signal.sosfilt(sections, signal, zi=state)
        return output

    return run
