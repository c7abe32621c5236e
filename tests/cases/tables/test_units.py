import pytest

from cases.tables.units import unit_in_header


@pytest.mark.parametrize(
    ("header", "kind", "size"),
    [
        ("consumptionKwh", "energy", 1e-3),
        ("importkwh", "energy", 1e-3),
        ("loadMw", "power", 1),
        ("Price (paise/kWh)", "price", 10),
        ("price (mills/kWh)", "price", 1),
        ("Energy (MJ)", "other", 1),
        ("heat_gj", "other", 1),
    ],
)
def test_units_as_meters_and_utilities_write_them(header, kind, size):
    unit = unit_in_header(header)
    assert (unit.kind, unit.size) == (kind, pytest.approx(size))


@pytest.mark.parametrize("header", ["farmMwanza", "bmw", "sawmill", "bus j", "homework"])
def test_a_name_is_no_unit(header):
    assert unit_in_header(header) is None
