"""Where power enters a circuit: between two joints."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.errors import Fault, InputError
from netsim.phases import ALL_PHASES, PAIRS, SINGLE_PHASES
from netsim.physics.three_phase.circuit import Circuit, between
from netsim.physics.three_phase.loads import Loads
from netsim.schedule import site_phases

Port = tuple[int, int]


class Ports:
    """Those that carry a site or one of the feeder's own loads. `across` gives their voltages from the joints'.

    `of_sites` is sites by ports: the share of a site's power at each. A port's `nominal` admittance goes into the
    circuit's matrix, which leaves the iteration less to find, so that it converges on a weak feeder too.
    """

    def __init__(self, circuit: Circuit, sites: pd.MultiIndex) -> None:
        numbers: dict[Port, int] = {}
        own = [numbers.setdefault(port, len(numbers)) for port in zip(*_ends(circuit.loads), strict=True)]
        places = [
            (1 / len(ports), site, numbers.setdefault(port, len(numbers)))
            for site, ports in enumerate(_site_ports(circuit, sites))
            for port in ports
        ]
        shares, *cells = np.reshape(places, (-1, 3)).T
        self.of_sites = sparse.csr_array((shares, np.array(cells, int)), (len(sites), len(numbers)))
        self.joint, back = np.array(list(numbers), int).reshape(-1, 2).T
        self.across = between(self.joint, back, circuit.size)
        self.loads = Loads(circuit.loads, np.array(own, int), len(numbers))
        usual_mva = np.where(circuit.loads.scaled, circuit.load_mva.mean(axis=0), 0)
        self.nominal = self.loads.at_ports(usual_mva.conj() / circuit.loads.kv.to_numpy(float) ** 2)

    def __len__(self) -> int:
        return len(self.joint)


def _ends(table: pd.DataFrame) -> tuple[list[int], list[int]]:
    return table.joint.astype(int).tolist(), table.back.astype(int).tolist()


def _site_ports(circuit: Circuit, sites: pd.MultiIndex) -> list[list[Port]]:
    terminals, buses = circuit.terminals, sites.get_level_values("bus")
    terminals = terminals[terminals.bus.isin(buses)]
    seen: dict[object, list[tuple[str, Port]]] = defaultdict(list)
    for bus, phase, joint, back in zip(terminals.bus, terminals.phase, *_ends(terminals), strict=True):
        seen[bus].append((phase, (joint, back)))
    found, faults = [], []
    for name, bus, phase in zip(sites.get_level_values("participant"), buses, site_phases(sites), strict=True):
        has = [label for label, _ in seen[bus]]
        parts = (phase,) if phase != ALL_PHASES else SINGLE_PHASES if max(map(len, has), default=1) == 1 else PAIRS
        found.append([port for part in parts if (port := _port(seen[bus], part))])
        if len(found[-1]) < len(parts):
            asked = "all three phases, which is the default" if phase == ALL_PHASES else f"phase {phase}"
            cause = f"the bus has only {' and '.join(has)}" if has else "no path leads from there to a slack"
            faults.append(Fault(circuit.feeder.name, f"bus {bus}", f"{name} is on {asked}, but {cause}"))
    if faults:
        raise InputError(faults)
    return found


def _port(terminals: list[tuple[str, Port]], phase: str) -> Port | None:
    """None too where several circuits share the bus, since the phase does not say which is meant."""
    if len(same := [port for label, port in terminals if label == phase]) == 1:
        return same[0]
    ends = [{port[label.index(letter)] for label, port in terminals if letter in label} for letter in phase]
    return (ends[0].pop(), ends[1].pop()) if [len(end) for end in ends] == [1, 1] else None
