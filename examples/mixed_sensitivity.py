"""
A PI loop from python-control
=============================

From python-control's `augw` through a PI design to `step_response`. Saves
mixed_sensitivity.png."""

import control
import matplotlib.pyplot as plt

import stabman

s = control.tf("s")
G = 1 / ((s + 1) * (0.3 * s + 1) * (0.1 * s + 1))
weighted = control.augw(G, w1=(s / 1.5 + 1) / (s + 1e-3), w2=control.tf(0.2, 1))
plant = stabman.Plant.from_system(weighted, n_measurements=1, n_controls=1)

# In [[Dk, Ck], [Bk, Ak]], fixing Bk = 1 and Ak = 0 leaves Dk + Ck / s.
PI = stabman.Structure.from_mask([[1, 1], [0, 0]], fixed=[[0, 0], [1, 0]])
design = stabman.design_hinf(plant, order=1, structure=PI)
print(design)

# augw measures the error e = r - y and expects u = K e. Our controller gives
# -u.
K = -design.controller.to_control()
print(f"Kp = {K.D[0, 0]:.3f}, Ki = {K.C[0, 0] * K.B[0, 0]:.3f}")
response = control.step_response(control.feedback(G * K), 6)
plt.plot(response.time, response.outputs, label="output")
plt.axhline(1, color="grey", linestyle="--", label="reference")
plt.gca().set(xlabel="time", ylabel="step response")
plt.legend()
plt.savefig("mixed_sensitivity.png", dpi=100)
