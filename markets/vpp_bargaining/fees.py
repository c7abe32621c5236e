"""Electrical distances between plants."""

import numpy as np

from netsim.models import Network


def thevenin_distance_ohm(network: Network) -> np.ndarray:
    """Sites by sites: |Z_ii + Z_jj - 2 Z_ij| of the series impedances, referred to the sites' highest voltage level.

    On a radial feeder, Z_ij is the impedance of the path that the two sites share on their way to the external grid.
    """
    radial = network.radial
    carries = network.sites_downstream(np.arange(len(radial.tree))) * 1.0
    shared = carries.T @ (radial.impedance[:, None] * carries)
    own = shared.diagonal()
    return abs(own[:, None] + own - 2 * shared) * radial.nominal_kv[network.site_nodes].max() ** 2
