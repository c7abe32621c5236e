import numpy as np
import pytest

from cases.feeders import load_feeder
from tests.cases.reading import refusal, saved, solved

CASE = """function mpc = tiny
%TINY  it's in kVA and ohms
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
    1 3 0    0 0 0   1 1 0 11 1 1   1;
    5 1 1000 0 0 0   1 1 0 11 1 1.1 0.9;
    9 1 500  0 0 0.2 1 1 0 33 1 1.1 0.9;
];
mpc.gen = [1 0 0 10 -10 1.02 100 1 10 0];
mpc.branch = [
    1 5 1.21  2.42 0.01 4 0 0 0    0 1 -360 360;
    5 9 0.121 1.21 0.02 0 0 0 0.97 5 1 -360 360;
    1 5 1     1    0    0 0 0 0    0 0 -360 360;
];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
"""


def test_the_solution_meets_matpowers_own_equations(tmp_path):
    net = solved(load_feeder(saved(tmp_path, CASE.replace("\n", "\r\n"), "tiny.m")).net)
    admittance = np.diag([0, 0, 0.02j])
    for start, series, charging, ratio in (
        (0, 0.1 + 0.2j, 0.01, 1),
        (1, 0.01 + 0.1j, 0.02, 0.97 * np.exp(5j * np.pi / 180)),
    ):
        own = 1 / series + 0.5j * charging
        admittance[start : start + 2, start : start + 2] += [
            [own / abs(ratio) ** 2, -1 / series / np.conj(ratio)],
            [-1 / series / ratio, own],
        ]
    voltage = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)))[[1, 5, 9]].to_numpy()
    injection_mva = 10 * voltage * np.conj(admittance @ voltage)
    np.testing.assert_allclose(injection_mva[1:], [-0.8 - 0.6j, -0.4 - 0.3j], atol=1e-6)
    assert voltage[0] == pytest.approx(1.02)
    assert net.line.rating_mva.fillna(0).tolist() == [4, 0]
    assert net.line.max_i_ka.isna().all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE + "mpc = scale_load(2, mpc);", "line 26: cannot apply `mpc = scale_load(2, mpc)`"),
        (CASE + "for k = 1:3\n mpc.bus(k, PD) = 0;\nend", "line 26: cannot apply"),
        (CASE + "x = __import__('os').getpid();", "is not recognised"),
        (CASE + "mpc.bus(4, PD) = 1;", "outside the table"),
        (CASE + "mpc.dcline = [1 5 1];", "DC lines"),
        (CASE.replace("BR_R, BR_X]", "BR_X, BR_R]"), "not in MATPOWER's order"),
        (CASE.replace("9 1 500  0", "9 1 500"), "row 3 has 12 values"),
        (CASE.replace("5 9 0.121", "5 8 0.121"), "mpc.branch row 2, column T_BUS: there is no such bus"),
        (CASE.replace("1.21  2.42", "0 0"), "no impedance"),
        (CASE.replace("100 1 10 0]", "100 0 10 0]"), "no generator in service"),
        (CASE.replace("1000 0", "NaN 0"), "not a finite number"),
        ("", "mpc.baseMVA must be"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_what_cannot_be_applied_is_refused(tmp_path, text, message):
    assert message in refusal(load_feeder, saved(tmp_path, text, "tiny.m"))
