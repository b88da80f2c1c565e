"""`hinf_norm` beside `control.linfnorm`."""

import control
import numpy as np

import stabman
from stabman import models

from .common import header, row, timed

if __name__ == "__main__":
    header("states", "time", "ports", "hinf_norm (ms)", "linfnorm (ms)", "ratio", "difference")
    for n in (4, 10, 30, 60, 100, 300):
        for dt in (0, True):
            for ports in (1, 4):
                plants = [
                    models.random_plant(n, ports, ports, dt=dt, seed=seed)
                    for seed in range(5 if n < 300 else 1)
                ]
                systems = [control.ss(P.A, P.B, P.C, 0, dt) for P in plants]
                ours, our_time = timed(lambda s=systems: [stabman.hinf_norm(G) for G in s], repeats=7)
                theirs, their_time = timed(lambda s=systems: [control.linfnorm(G)[0] for G in s], repeats=7)
                times = [1e3 * seconds / len(systems) for seconds in (our_time, their_time)]
                difference = float(abs(np.divide(ours, theirs) - 1).max())
                row(n, "discrete" if dt else "continuous", ports, *times, their_time / our_time, difference)
