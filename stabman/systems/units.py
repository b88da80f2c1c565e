"""Units of the states that do not depend on those in which a plant was written down."""

import numpy as np
import scipy.sparse

from ..checks import Array
from ..linalg.dense import add_to_diagonal


def fitted_units(blocks: Array, nodes: Array, sources: Array, states: int, timed: bool) -> Array:
    """Units of the nodes that, with one of time, bring a system's nonzero entries nearest to 1 in the
    logarithm.

    Row i of the blocks defines the node ``nodes[i]`` and column j reads ``sources[j]``. If `timed`, the first
    `states` rows are rates. Other units only shift the unknowns of this least-squares problem, so the scaled
    system is the same.
    """
    rows, columns = np.nonzero(blocks)
    count = max(nodes.max(), sources.max()) + 1
    index = np.arange(len(rows))
    signs = np.concatenate([np.ones(len(rows)), -np.ones(len(rows)), np.where(rows < states, timed, 0)])
    places = np.concatenate([nodes[rows], sources[columns], np.full(len(rows), count)])
    terms = scipy.sparse.csr_array((signs, (np.tile(index, 3), places)), shape=(len(rows), count + 1))
    normal = add_to_diagonal((terms.T @ terms).toarray(), 1e-10)
    logs = np.linalg.solve(normal, terms.T @ np.log(abs(blocks[rows, columns])))
    return np.exp(logs[:-1] - logs[:states].mean())
