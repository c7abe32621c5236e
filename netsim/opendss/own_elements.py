"""What each of a model's own devices does at each point: what gridclear imposes on it, and what the engine reports."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from netsim.conditions import Conditions
from netsim.errors import InputError
from netsim.feeder import Feeder
from netsim.inverters import Inverter
from netsim.names import Identifier
from netsim.opendss.bases import source_volts
from netsim.opendss.outline import GIVEN_VOLTAGE, TABLES, script_of
from netsim.opendss.own_power import Moments, Report, Reporting, Setup
from netsim.opendss.process import Remote
from netsim.opendss.survey import PLANTS, Device
from netsim.opendss.surveying import survey_of
from netsim.opendss.wiring import wiring_of
from netsim.phases import NEUTRAL
from netsim.profiles import POWER_PARTS, TERM_COLUMNS, Profiles
from netsim.timeline import Timeline


class OwnElements:
    """Arrays have a column for each device of `survey`. See `netsim.opendss.own_power` for what a set point is."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._lines, self.clock = feeder, script_of(feeder.net), feeder.profiles.clock
        self.survey = survey_of(self._lines, self.clock)
        self.wiring = wiring_of(self.survey)
        self.devices = self.survey.devices
        self._kinds = np.array([device.kind for device in self.devices])
        self.is_load, self.is_plant = self._kinds == "load", np.isin(self._kinds, PLANTS)
        self._rows = self._table_rows()
        self._scaling = self._rows.scaling.to_numpy(float)
        self.removed = self._scaling == 0
        self._steady, self._shaped, has_profile = self._from_tables()
        stated_pu = np.array([device.pu for device in self.devices])
        is_given = GIVEN_VOLTAGE in feeder.net.ext_grid
        is_moved_source = (self._kinds == "vsource") & (is_given | ~np.isclose(self._steady, stated_pu, 1e-12, 0))
        scales_loads = bool(np.any(feeder.load_scale != 1))
        self.changed = has_profile | (self._scaling != 1) | is_moved_source | (self.is_load & scales_loads)
        self._lost = self._shares_of_dead_terminals()

    def setup(self, conditions: Conditions, generating: bool, in_series: bool) -> Setup:
        """At points that form no series, whatever carries a state through time keeps the power of its own run."""
        imposed = self.changed.copy()
        if (conditions.load_scale != 1).any():
            imposed |= self.is_load
        if not generating:
            imposed |= self.is_plant
        if self.clock and not in_series:
            imposed |= [device.has_memory for device in self.devices]
        return self._setup(imposed)

    def moments(self, conditions: Conditions, generating: bool, imposed: np.ndarray) -> Moments:
        """The set points mean nothing for a device that is not `imposed`."""
        factors = np.tile(self._scaling, (len(conditions), 1))
        factors[:, self.is_load] *= conditions.load_scale[:, None]
        if not generating:
            factors[:, self.is_plant] = 0
        set_points = self._table_values(conditions.row)
        has_own_voltage = (self._kinds == "vsource") & ~self.changed
        has_own_power = np.isin(self._kinds, ("load", "generator", "storage"))
        follows_clock = imposed & factors.any(axis=0) & (has_own_power | has_own_voltage)
        if self.clock and follows_clock.any():
            set_points[:, follows_clock] = self._as_set_points(self._drawn(conditions.row, follows_clock))[
                :, follows_clock
            ]
        return Moments(self._seconds[conditions.row], self.step_seconds, set_points * factors)

    def drawn(self, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """For these rows of the profiles, the kVA that each `wanted` device draws at its rated voltage, or a source's
        pu. Inverter controls and the load scale are not in it."""
        if self.clock:
            values = self._drawn(rows, wanted) * self._scaling
            return np.where(self.changed & (self._kinds == "vsource"), self._steady, values)
        values = self._table_values(rows) * self._scaling
        if (wanted & self.is_plant).any():
            values[:, self.is_plant] = self._plant_report.drawn[rows][:, self.is_plant]
        return values

    def injection_mva(self, table: str, rows: np.ndarray) -> pd.DataFrame:
        """What each element of one of the network's tables injects, for these rows of the profiles."""
        listed = (self._rows.element == table).to_numpy()
        return pd.DataFrame(-self.drawn(rows, listed)[:, listed] / 1000, columns=self._rows.id[listed].to_numpy(int))

    def devices_of(self, elements: Sequence[tuple[str, Identifier]]) -> tuple[np.ndarray, np.ndarray]:
        """The device of each table and id of the network, and what turns its MW or pu there into a set point."""
        listed = list(zip(self._rows.element, self._rows.id, strict=True))
        devices = np.array([listed.index(element) for element in elements], int)
        return devices, self.units[devices]

    @property
    def units(self) -> np.ndarray:
        """What turns each device's MW, or a source's voltage in pu of its bus, into its set point."""
        return self._rows.unit.to_numpy(float)

    @property
    def inverters(self) -> list[Inverter | None]:
        """The settings that the feeder holds for each device, unless a participant has taken its place."""
        owners = zip(self._rows.element, self._rows.id, self.removed, strict=True)
        return [None if removed else self._feeder.inverters.get((table, id_)) for table, id_, removed in owners]

    def as_profiles(self) -> Profiles:
        """What the engine does with the model's shapes, as profiles that set each element."""
        everything = np.ones(len(self.devices), bool)
        values = self._as_set_points(self._drawn(np.arange(len(self._seconds)), everything))
        values = np.where(self._kinds == "pvsystem", self._plant_report.panel_kw, values)
        varies = (values != self._steady).any(axis=0) & self._rows.element.notna().to_numpy()
        columns: list[np.ndarray] = []
        terms = []
        for position in np.flatnonzero(varies):
            element, id_, unit = self._rows.iloc[position][["element", "id", "unit"]]
            for variable in _variables(self.devices[position]):
                terms.append((element, int(id_), variable, len(columns), 1 / unit))
                columns.append((values[:, position] / POWER_PARTS.get(variable, 1)).real)
        shapes = pd.DataFrame(np.reshape(columns, (-1, len(values))).T, self._feeder.profiles.shapes.index)
        return Profiles(shapes, pd.DataFrame(terms, columns=TERM_COLUMNS))

    @property
    def loses_power(self) -> bool:
        return bool(self._lost.nnz)

    @property
    def size_mva(self) -> float:
        """Of all loads and plants together, as the tables state them."""
        return float(np.abs(self._steady * self._scaling)[self.is_load | self.is_plant].sum() / 1000)

    def unserved_mva(self, conditions: Conditions) -> np.ndarray:
        if not self.loses_power:
            return np.zeros((len(conditions), self._lost.shape[1]))
        demand = np.abs(self.drawn(conditions.row, self.is_load)) * conditions.load_scale[:, None]
        return demand @ self._lost / 1000

    @cached_property
    def _seconds(self) -> np.ndarray:
        profiles = self._feeder.profiles
        return profiles.values[:, 0] if self.clock else np.zeros(len(profiles.values))

    @cached_property
    def step_seconds(self) -> float:
        times = self._feeder.profiles.shapes.index
        if not self.clock:
            return 0.0
        between = 3600 * Timeline(times).step_hours if len(times) > 1 else np.inf
        return float(min(between, self.clock.step_seconds))

    def _setup(self, imposed: np.ndarray) -> Setup:
        return Setup(self._lines, self.clock, self.devices, imposed, self.removed)

    def _table_values(self, rows: np.ndarray) -> np.ndarray:
        return self._steady + self._feeder.profiles.values[rows] @ self._shaped

    def _as_set_points(self, drawn: np.ndarray) -> np.ndarray:
        return np.where(self._kinds == "generator", -drawn, drawn)

    def _drawn(self, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """A year of every load takes long to ask for, so loads are reported only when they are wanted."""
        values = np.zeros((len(rows), len(self.devices)), complex)
        if (wanted & self.is_load).any():
            values += self._load_report.drawn[rows]
        if (wanted & ~self.is_load).any():
            values += self._plant_report.drawn[rows]
        return values

    @cached_property
    def _load_report(self) -> Report:
        return self._report(self.is_load, nominal=True)

    @cached_property
    def _plant_report(self) -> Report:
        """Of the sources too."""
        in_own_run = np.array([each.needs_network or bool(self.clock and each.has_memory) for each in self.devices])
        report = self._report(~self.is_load & ~in_own_run, nominal=True)
        if not in_own_run.any():
            return report
        return report._replace(drawn=report.drawn + self._report(in_own_run, nominal=False).drawn)

    def _report(self, wanted: np.ndarray, nominal: bool) -> Report:
        """On its clock the model is run as it was written, but for the voltage of its sources."""
        set_points = self._table_values(np.arange(len(self._seconds)))
        if self.clock:
            setup = self._setup(self.changed & (self._kinds == "vsource"))
            moments = Moments(self._seconds, self.step_seconds, set_points)
            return Remote(Reporting, setup, nominal).call("report", moments, wanted)
        setup = self._setup(self.changed & ~(self.is_load & nominal))
        distinct, which = np.unique(set_points * self._scaling * setup.imposed, axis=0, return_inverse=True)
        report = Remote(Reporting, setup, nominal).call("report", Moments(np.zeros(len(distinct)), 0, distinct), wanted)
        return Report(report.drawn[which], report.panel_kw[which])

    def _table_rows(self) -> pd.DataFrame:
        """For each device, the `element` and `id` of its row in the network, and its `scaling` and stated `value`.

        `unit` turns the table's MW or pu into a set point.
        """
        net = self._feeder.net
        rows: list[tuple[str | None, int, float, float, complex]] = []
        listed = {table: net[table].itertuples() for table in TABLES.values()}
        for device in self.devices:
            table = TABLES.get(device.kind)
            row = next(listed[table]) if table else None
            if row is None:
                rows.append((None, -1, 1.0, 1.0, device.pu))
            elif device.kind == "vsource":
                unit = self.wiring.base_volts[device.end.bus] / source_volts(device.end, device.phases)
                rows.append((table, row.Index, 1.0, unit, row.vm_pu))
            else:
                rows.append((table, row.Index, row.scaling, 1000.0, complex(row.p_mw, row.q_mvar)))
        return pd.DataFrame(rows, columns=["element", "id", "scaling", "unit", "value"])

    def _from_tables(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The part of each set point that is steady, the part for each shape, and which devices have a profile."""
        profiles, units = self._feeder.profiles, self._rows.unit.to_numpy(float)
        steady = self._rows.value.to_numpy(complex) * units
        positions = {row: position for position, row in enumerate(zip(self._rows.element, self._rows.id, strict=True))}
        shapes, columns, factors = [], [], []
        for term in profiles.terms.itertuples():
            position = positions.get((term.element, term.id))
            if position is None or term.variable not in _variables(self.devices[position]):
                raise InputError(
                    f"{self._feeder.name}, {term.element} {term.id}: in an OpenDSS model its {term.variable} is for "
                    "the model's own controls to set, and cannot follow a profile"
                )
            part = POWER_PARTS.get(term.variable, 1)
            steady[position] -= steady[position].real if part == 1 else 1j * steady[position].imag
            shapes.append(term.shape)
            columns.append(position)
            factors.append(complex(term.factor * units[position] * part))
        shaped = sparse.csr_array((factors, (shapes, columns)), (profiles.values.shape[1], len(steady)), complex)
        return steady, shaped, np.isin(np.arange(len(steady)), columns)

    def _shares_of_dead_terminals(self) -> sparse.csr_array:
        """Devices by the terminals that are not supplied: the share of each load that is lost there."""
        wiring = self.wiring
        dead = [terminal for terminal in wiring.terminals if not terminal.supplied]
        of_node = {node: at for at, each in enumerate(dead) for node in (each.back, each.node) if not wiring.live[node]}
        shares = sparse.dok_array((len(self.devices), len(dead)))
        for position in np.flatnonzero(self.is_load) if dead else ():
            load = self.devices[position]
            nodes = {node for node in load.end.nodes if wiring.letters[node] != NEUTRAL}
            for node in nodes & of_node.keys():
                shares[position, of_node[node]] += 1 / load.phases
        return shares.tocsr()


def snapshot_report(lines: tuple[str, ...]) -> Report:
    """One point: the model as it stands, with its multipliers, growth and dispatch as the engine applies them."""
    devices = survey_of(lines, None).devices
    nothing = np.zeros(len(devices), bool)
    moments = Moments(np.zeros(1), 0.0, np.zeros((1, len(devices)), complex))
    return Remote(Reporting, Setup(lines, None, devices, nothing, nothing), True).call("report", moments, ~nothing)


def _variables(device: Device) -> tuple[str, ...]:
    """Those of its row in the network that may follow a profile."""
    if device.kind == "vsource":
        return ("vm_pu",)
    return ("p_mw", "q_mvar") if device.kind in ("load", "generator") else ("p_mw",)
