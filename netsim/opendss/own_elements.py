"""The value of each of a model's own devices at each point, from the feeder's tables and profiles."""

import numpy as np
from scipy import sparse

from netsim.conditions import Conditions
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.opendss.bases import source_volts
from netsim.opendss.outline import TABLES
from netsim.opendss.survey import Survey
from netsim.opendss.wiring import Wiring
from netsim.phases import NEUTRAL
from netsim.profiles import POWER_PARTS


class OwnElements:
    """A value is kVA as in `Device`, or a source's voltage in its own pu: `steady` plus the shapes times `shaped`."""

    def __init__(self, feeder: Feeder, survey: Survey, wiring: Wiring) -> None:
        net, devices, profiles = feeder.net, survey.devices, feeder.profiles
        self._shapes, kinds = profiles.values, np.array([device.kind for device in devices])
        self._is_load, self._generates = kinds == "load", np.isin(kinds, ("generator", "pvsystem", "storage"))
        stored = np.array([device.kw + 1j * device.kvar for device in devices])
        self._steady, places = stored, dict[tuple[str, int], tuple[int, float]]()
        for table in dict.fromkeys(TABLES.values()):
            at = np.array([k for k, device in enumerate(devices) if TABLES.get(device.kind) == table], int)
            if table == "ext_grid":
                rated = [source_volts(devices[k].end, devices[k].phases) for k in at]
                unit = np.array([wiring.base_volts[devices[k].end.bus] for k in at]) / rated
                self._steady[at] = net.ext_grid.vm_pu.to_numpy(float) * unit
            else:
                unit = 1000 * net[table].scaling.to_numpy(float)
                self._steady[at] *= unit / 1000
            places |= {(table, id_): (k, by) for id_, k, by in zip(net[table].index, at, unit, strict=True)}
        rows, columns, factors = [], [], []
        for term in profiles.terms.itertuples():
            device, unit = places.get((term.element, term.id), (None, 0))
            if device is None or (term.variable == "q_mvar" and kinds[device] in ("pvsystem", "storage")):
                raise InputError(
                    f"{feeder.name}, {term.element} {term.id}: in an OpenDSS model its {term.variable} is for the "
                    "model's own controls to set, and cannot follow a profile"
                )
            part = POWER_PARTS.get(term.variable, 1)
            self._steady[device] -= self._steady[device].real if part == 1 else 1j * self._steady[device].imag
            rows.append(term.shape)
            columns.append(device)
            factors.append(complex(term.factor * unit * part))
        self._shaped = sparse.csr_array((factors, (rows, columns)), (self._shapes.shape[1], len(devices)), complex)
        self._lost = _shares_of_dead_terminals(survey, wiring)

    def at(self, conditions: Conditions, generating: bool) -> np.ndarray:
        values = self._steady + self._shapes[conditions.row] @ self._shaped
        values[:, self._is_load] *= conditions.load_scale[:, None]
        if not generating:
            values[:, self._generates] = 0
        return values

    @property
    def loses_power(self) -> bool:
        return bool(self._lost.nnz)

    def size_mva(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values[:, self._is_load | self._generates]).sum(axis=1) / 1000

    def unserved_mva(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) @ self._lost / 1000


def _shares_of_dead_terminals(survey: Survey, wiring: Wiring) -> sparse.csr_array:
    """Devices by the terminals that are not supplied: the share of each load that is lost there."""
    dead = [terminal for terminal in wiring.terminals if not terminal.supplied]
    of_node = {node: at for at, each in enumerate(dead) for node in (each.back, each.node) if not wiring.live[node]}
    shares = sparse.dok_array((len(survey.devices), len(dead)))
    for at, device in enumerate(survey.devices if dead else ()):
        nodes = [node for node in device.end.nodes if wiring.letters[node] != NEUTRAL] if device.kind == "load" else []
        for node in of_node.keys() & set(nodes):
            shares[at, of_node[node]] += 1 / device.phases
    return shares.tocsr()
