"""A street's figures are shown in kW and kWh, and a town's in MW and MWh."""

import pandas as pd
import pytest

from gridclear.contents.figure_labels import figure_rows
from gridclear.report.blocks import Table


def rows_of(hours, drawn_mwh, most_mw):
    figures = {"slack_import_mwh": drawn_mwh, "slack_export_mwh": 0.0, "loss_mwh": 0.0123, "most_mw": most_mw}
    settings = {"intervals": 2 * hours, "step_hours": 0.5}
    return dict(figure_rows({"": {"verdict": "safe", "price_per_mwh": 50.0, "settings": settings} | figures}))


def test_a_street_has_kilowatts_but_keeps_its_prices():
    rows = rows_of(24, 2.0, 0.04)
    assert (rows["Losses (kWh)"], rows["Most (kW)"], rows["Price (per MWh)"]) == ("12.30", "40.00", "50.00")


@pytest.mark.parametrize(("hours", "drawn_mwh", "most_mw"), [(1, 2.0, 0.04), (8760, 200.0, 0.04), (24, 2.0, 4.0)])
def test_a_towns_hour_a_streets_year_and_a_large_plant_keep_megawatts(hours, drawn_mwh, most_mw):
    assert rows_of(hours, drawn_mwh, most_mw)["Losses (MWh)"] == "0.01230"


def test_a_streets_table_scales_its_values_with_its_labels():
    table = Table.of(pd.DataFrame({"cut_mvarh": [0.002], "vm_pu": [1.0]}), "any.csv", street=True)
    assert (table.header, table.rows) == (["Cut (kvarh)", "Vm (pu)"], [("2.000", "1.0000")])
