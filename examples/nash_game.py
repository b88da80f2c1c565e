"""
A Nash game by best responses
=============================

Two players steer one plant, each with its own input and its own cost. In
turn, each solves its LQR problem with the other's gain held fixed. Where
neither changes any more, the gains are a feedback Nash equilibrium. Such
turns need not converge in every game.
"""

import numpy as np

import stabman

A = np.array([[0.9, 0.4], [-0.2, 1.1]])
B = [np.array([[1.0], [0]]), np.array([[0.3], [1]])]
Q = [np.diag([4, 0.1]), np.diag([0.1, 2])]


def best_response(player, gains):
    other = 1 - player
    seen = stabman.Plant(A - B[other] @ gains[other], B[player], dt=True)
    return stabman.design_lqr(seen, Q[player], 1)


gains = [np.zeros((1, 2)), np.zeros((1, 2))]
for turn in range(100):
    player = turn % 2
    response = best_response(player, gains)
    change = np.linalg.norm(response.gain - gains[player])
    gains[player] = response.gain
    if change < 1e-9:
        print(f"an equilibrium after {turn} turns")
        break

for player, gain in enumerate(gains):
    cost = best_response(player, gains).cost
    print(f"player {player + 1}: gain {gain.round(4)}, cost {cost:.4f}")
