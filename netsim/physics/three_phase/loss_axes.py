"""The curvature of the losses as a sum of squares that is sparse enough for a solver.

Sites behind one transformer share most of their losses, so each such *cluster* keeps its own curvature exactly. The
trunk ties all clusters together, but only along a few axes, which are added. Curvature only shapes a solver's steps,
and not where they end. With too little of it in any direction, though, they swing to and fro.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# So many sites are one cluster.
FEW_SITES = 64
# Two sites are in one cluster if they share more than this of their own curvatures.
COUPLED = 0.2
# In no direction does the true curvature pass the one that is given by more than this factor.
MOST_UNDERRATED = 1.3
ROUNDING = 1e-12


def loss_axes(matrix: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the curvature along each axis, and sites by axes, for a symmetric matrix of sites by sites."""
    if len(matrix) <= FEW_SITES:
        curvature, axes = np.linalg.eigh(matrix)
        return np.maximum(curvature, 0), sparse.csr_array(axes)
    own = np.sqrt(abs(matrix.diagonal()))
    count, cluster = connected_components(abs(matrix) > COUPLED * np.outer(own, own), directed=False)
    curvature, axes = np.zeros(len(matrix)), np.zeros(matrix.shape)
    for sites in (np.flatnonzero(cluster == number) for number in range(count)):
        block = np.ix_(sites, sites)
        curvature[sites], axes[block] = np.linalg.eigh(matrix[block])
    curvature = np.maximum(curvature, 0)
    curved = curvature > ROUNDING * curvature.max()
    size = np.sqrt(curvature[curved])
    unit = axes[:, curved] / size
    ratio, directions = np.linalg.eigh(unit.T @ matrix @ unit)
    short = ratio > MOST_UNDERRATED
    trunk = (axes[:, curved] * size) @ directions[:, short]
    length = np.linalg.norm(trunk, axis=0)
    return np.r_[curvature, (ratio[short] - 1) * length**2], sparse.csr_array(np.hstack([axes, trunk / length]))
