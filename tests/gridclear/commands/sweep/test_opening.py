import gridclear
from gridclear.report.page import _page
from tests.gridclear.commands.sweep.support import made_up_record


def test_a_sweep_opens_with_charts_and_with_what_its_envelopes_break(three_days, stand_in):
    def answer(keys):
        scale = keys["renewable_scale"]
        record = made_up_record(aware="safe" if scale == 1 else "violations")
        record["rows"][0] |= {"max_loading_percent": 50.0, "envelope_max_loading_percent": 80.0 * scale}
        return record

    stand_in.answer = answer
    page = _page(gridclear.sweep(three_days, renewable_scale=[1, 2], workers=1))
    title, (_, panels) = next(iter(page.sections.items()))
    assert (title, panels.charts[0].data[0]["y"]) == ("By parameter", [0, 3])
    assert [(each.label, each.value, each.mark) for each in page.key_figures] == [
        ("Runs: violations", "3", "violations"),
        ("Largest safe scale", "1", ""),
        ("Highest loading (%)", "160.0", "violations"),
    ]
    assert page.key_figures[-1].remark.startswith("inside the envelopes")
