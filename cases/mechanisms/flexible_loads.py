"""The columns of a flexible load."""

import numpy as np

from cases.inputs import Inputs
from cases.mechanisms.devices import optional_number, optional_text, read_profiled
from cases.mechanisms.participants import ParticipantTable
from cases.series import IS_CUT
from markets.devices.flexible_load import FlexibleLoads

ROUNDING = 1e-9


FLEXIBLE_COLUMNS = (
    optional_number("elastic_min_mw", "flexible_min_mw"),
    optional_number("elastic_max_mw", "flexible_max_mw"),
    optional_text("elastic_profile", "flexible_profile"),
    optional_number("disutility_quadratic"),
    optional_number("disutility_linear", minimum=None),
)
# Only for mechanisms whose intervals are cleared together.
SHIFTING_COLUMNS = (
    optional_number("elastic_energy_mwh", "flexible_energy_mwh"),
    optional_number("elastic_ramp_mw_per_hour", "flexible_ramp_mw_per_hour"),
)


def read_flexible_loads(participants: ParticipantTable, inputs: Inputs) -> FlexibleLoads:
    """The profile multiplies both ends of the range."""
    table, given = participants.table, participants.numbers
    most = read_profiled(participants, inputs, "elastic_max_mw", "elastic_profile")
    least_mw = given("elastic_min_mw", 0.0)
    crossed = least_mw > most.size_mw
    table.report(crossed, "elastic_min_mw", "the minimum is above elastic_max_mw")
    min_mw = most.power_mw * np.divide(least_mw, most.size_mw, out=np.zeros(len(least_mw)), where=most.size_mw > 0)
    energy_mwh = given("elastic_energy_mwh", np.nan)
    if inputs.series is not inputs.whole_series and not inputs.failure():
        # A day takes its share of the series' total, in proportion to the profile.
        whole = read_profiled(participants, inputs.over_whole_series(), "elastic_max_mw", "elastic_profile")
        cause = "a day's share of this needs the profile on every day, but the series has faulty cells on others"
        lacking = np.isnan(whole.power_mw).any(axis=0) | inputs.whole_series.frame.attrs.get(IS_CUT, False)
        table.report(lacking & ~np.isnan(energy_mwh), "elastic_energy_mwh", cause)
        day_mw, all_mw = most.power_mw.sum(axis=0), whole.power_mw.sum(axis=0)
        energy_mwh = energy_mwh * np.divide(day_mw, all_mw, out=np.ones(len(all_mw)), where=all_mw > 0)
    low, high = (inputs.series.timeline.step_hours * power_mw.sum(axis=0) for power_mw in (min_mw, most.power_mw))
    outside = ~crossed & ((energy_mwh < low * (1 - ROUNDING)) | (energy_mwh > high * (1 + ROUNDING)))
    table.sheet.report(
        np.flatnonzero(outside),
        table.headers.get("elastic_energy_mwh", "elastic_energy_mwh"),
        lambda row: f"within its range this load takes from {low[row]:g} to {high[row]:g} MWh, not {energy_mwh[row]:g}",
    )
    return FlexibleLoads(
        min_mw=min_mw,
        max_mw=most.power_mw,
        disutility_quadratic=given("disutility_quadratic", 0.0),
        disutility_linear=given("disutility_linear", 0.0),
        energy_mwh=energy_mwh,
        ramp_mw_per_hour=given("elastic_ramp_mw_per_hour", np.inf),
    )
