"""Seeded OpenDSS models, written from the engine's own lists of properties, and the bare engine's run through them.

Each element starts from a plain definition. Further properties are then drawn from the engine's list for its class.
A flag or a choice takes any value that the engine lists. A number takes one from `NUMBERS`, since the engine does not
say what is plausible. A property in neither is in `FIXED`, and a test holds those three to the engine's lists.
"""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np

CLASSES = (
    *("load", "generator", "pvsystem", "storage", "vsource", "isource"),
    *("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher"),
)
# By "class.property" or by property: a range of numbers, or a list to choose from.
NUMBERS = {
    "kw": (2, 25), "pf": [0.85, 0.95, 1, -0.9], "kvar": (-6, 10), "kva": (15, 40), "vminpu": (0.8, 0.99),
    "vmaxpu": (1.01, 1.2), "vlowpu": (0.3, 0.7), "class": [1, 2], "dutystart": [0, 2, 6],
    "load.model": [1, 2, 3, 4, 5, 6, 7, 8], "cvrwatts": (0.4, 1.5), "cvrvars": (1, 3), "xfkva": (10, 30),
    "allocationfactor": (0.3, 0.9), "kwh": (2000, 4000), "kwhdays": (28, 31), "cfactor": (2, 4), "rneut": [-1, 0, 2],
    "xneut": (0, 1), "numcust": [1, 5], "%mean": (40, 60), "%stddev": (5, 15), "relweight": (1, 2),
    "zipv": ["[0.3 0.3 0.4 0.5 0.2 0.3 0.6]"], "%seriesrl": (0, 100), "puxharm": (0, 0.2), "xrharm": (4, 8),
    "generator.model": [1, 2, 4, 5, 7], "dispvalue": [0, 0.5, 0.8, 40], "vpu": (0.99, 1.02), "maxkvar": (5, 20),
    "minkvar": (-20, -5), "pvfactor": (0.05, 0.2), "mva": (0.02, 0.05), "fuelkwh": (20, 200), "%fuel": (40, 100),
    "%reserve": (5, 35), "model": [1, 2], "irradiance": (0.3, 1.1), "pmpp": (5, 30), "%pmpp": (50, 100),
    "temperature": (10, 60), "%cutin": (0, 30), "%cutout": (0, 30), "%r": (0, 50), "%x": (10, 50),
    "%pminnovars": (0, 20), "%pminkvarmax": (20, 40), "kvarmax": (2, 15), "kvarmaxabs": (2, 15),
    "kwrated": (5, 25), "%kwrated": (50, 100), "kwhrated": (20, 150), "kwhstored": (5, 20), "%stored": (10, 100),
    "%discharge": (20, 100), "%charge": (20, 100), "%effcharge": (80, 99), "%effdischarge": (80, 99),
    "%idlingkw": (0, 3), "dischargetrigger": [0, 0.7, 50], "chargetrigger": [0, 0.4, 20], "timechargetrig": [-1, 2, 6],
    "pu": (0.97, 1.04), "angle": (-30, 30), "mvasc3": (100, 200), "mvasc1": (60, 100), "x1r1": (2, 6), "x0r0": (2, 6),
    "amps": (2, 20), "regcontrol.vreg": (116, 125), "band": (2, 4), "ctprim": (100, 400), "r": (0, 3), "x": (0, 3),
    "delay": (5, 60), "revvreg": (117, 123), "revband": (2, 4), "revr": (0, 2), "revx": (0, 2), "tapdelay": (1, 5),
    "maxtapchange": [1, 4, 16], "vlimit": [0, 127], "revthreshold": (5, 100), "revdelay": (20, 90),
    "tapnum": [-3, 0, 4], "ldc_z": [0, 2], "rev_z": [0, 2], "vmax": (124, 128), "vmin": (112, 116),
    "delayoff": (5, 60), "deadtime": (0, 600), "pctminkvar": (30, 70), "hysteresis_offset": [0, -0.01],
    "dbvmin": (0.95, 0.99), "dbvmax": (1.01, 1.05), "argralowv": (0.1, 2), "argrahiv": (0.1, 2),
    "deltaq_factor": (0.1, 0.5), "deltap_factor": (0.1, 0.5), "voltagechangetolerance": (1e-4, 1e-3),
    "varchangetolerance": (0.005, 0.03), "activepchangetolerance": (0.005, 0.02), "lpftau": (100, 5000),
    "risefalllimit": (1e-5, 1e-3), "vsetpoint": (0.99, 1.01), "avgwindowlen": [0, 7200], "vreg": (0.98, 1.02),
    "dynreacavgwindowlen": [1, 7200], "slope": (5, 25), "vregtau": [0, 1200, 20000], "qbias": (-0.1, 0.1),
    "vregmin": (0.94, 0.97), "vregmax": (1.03, 1.06), "qmaxlead": (0.2, 0.44), "qmaxlag": (0.2, 0.44),
    "tresponse": (0, 100), "kwtarget": (10, 40), "kwtargetlow": (0, 10), "%kwband": (2, 10), "kwband": (1, 4),
    "%kwbandlow": (2, 10), "kwbandlow": (1, 4), "timedischargetrigger": [-1, 12, 18], "timechargetrigger": [-1, 2, 6],
    "%ratekw": (20, 90), "%ratecharge": (20, 90), "inhibittime": [1, 5], "tup": (0.25, 2), "tflat": (1, 4),
    "tdn": (0.25, 2), "kwthreshold": (5, 30), "dispfactor": (0.5, 1), "resetlevel": (0.5, 0.9), "kwlimit": (10, 40),
    "kvarlimit": (5, 20), "controlmodel": [0, 1],
}  # fmt: skip
# By property: the names of the curves that every model has.
CURVES = {
    **dict.fromkeys(("daily", "yearly", "duty"), ("s0", "s1", "s2")),
    **dict.fromkeys(("vsource.daily", "vsource.yearly", "vsource.duty"), ("head",)),
    **dict.fromkeys(("tdaily", "tyearly", "tduty"), ("heat",)),
    "cvrcurve": ("cvr",), "growth": ("growing",), "effcurve": ("efficiency",), "p-tcurve": ("warming",),
}  # fmt: skip
FIXED = {
    "it places the element or gives its size, which the plain definition does": """
        phases bus1 bus2 kv basekv conn frequency basefreq like enabled element terminal transformer winding tapwinding
        capacitor capcontrol.type onsetting offsetting controlsignal ptratio remoteptratio ctratio ptphase ctphase bus
        vbus derlist pvsystemlist elementlist genlist weights monphase monbus monbusesvbase monvoltagecalc
        invcontrol.mode combimode vvc_curve1 voltwatt_curve voltwattch_curve wattpf_curve wattvar_curve
        isc3 isc1 r1 x1 r0 x0 z1 z0 z2 puz1 puz0 puz2 basemva puzideal vsource.model scantype sequence
        seasons seasontargets seasontargetslow
    """,
    "it is for dynamics or harmonics": """
        spectrum xd xdp xdpp h d xrdp dynamiceq dynout kvdc kp pitol safevoltage controlmode amplimit amplimitgain
    """,
    "it is a limit, which is named as not judged": "vminnorm vminemerg",
    "it loads a library or writes": "usermodel userdata shaftmodel shaftdata dynadll dynadata debugtrace",
    "it can only be read, or the engine no longer takes it": """
        kwhtotal kwtotal kwhactual kwactual kwneed safemode %idlingkvar vv_refreactivepower
    """,
}
OPTIONS = {
    "loadmult": (0.5, 1.6), "genmult": (0.5, 1.3), "year": [1, 3, 6], "%growth": (1, 8), "pricesignal": (10, 80),
    "pricecurve": ["price"], "defaultdaily": ["s0"], "defaultyearly": ["s1"], "allocationfactors": (0.3, 0.9),
    "cfactors": (2, 4), "controlmode": ["static", "off", "time", "event"], "algorithm": ["normal", "newton"],
    "hour": [3, 12], "miniterations": [1, 3], "trapezoidal": ["yes", "no"], "sampleenergymeters": ["yes", "no"],
}  # fmt: skip
MODES = ("snapshot", "daily", "daily", "yearly", "yearly", "duty", *(f"time loadshapeclass={k}" for k in ("daily", "yearly")))
STREET = """\
New Circuit.street basekv=11 bus1=grid mvasc3=150 mvasc1=80
New Transformer.tx buses=[grid n0] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4 %loadloss=1
New Linecode.cable nphases=3 r1=0.3 x1=0.15 r0=0.9 x0=0.4 c1=0 c0=0 units=km normamps=300
New XYCurve.efficiency npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
New XYCurve.warming npts=3 xarray=[0 25 100] yarray=[1.2 1 0.6]
New XYCurve.voltvar npts=6 xarray=[0.5 0.93 0.99 1.01 1.07 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
New XYCurve.voltwatt npts=4 xarray=[0.5 1.02 1.12 1.5] yarray=[1 1 0.2 0.2]
New XYCurve.watts npts=3 xarray=[0 0.5 1] yarray=[1 1 -0.9]
New Growthshape.growing npts=2 year=[1 4] mult=[1.05 1.02]
"""
INVERTER_MODES = (
    "mode=voltvar vvc_curve1=voltvar", "mode=voltwatt voltwatt_curve=voltwatt", "mode=wattpf wattpf_curve=watts",
    "combimode=vv_vw vvc_curve1=voltvar voltwatt_curve=voltwatt", "mode=dynamicreaccurr",
)  # fmt: skip
BANK_CONTROLS = (
    "type=voltage ptratio=1.9245 onsetting=117 offsetting=123", "type=kvar onsetting=18 offsetting=-8",
    "type=current ctratio=1 onsetting=70 offsetting=25", "type=time onsetting=6 offsetting=18",
)  # fmt: skip


@cache
def engine_lists():
    """For each class and property, the values that the engine lists for it, if any."""
    from dss import DSS

    api = DSS.NewContext()._api_util
    schema = json.loads(api.get_string(api.lib_unpatched.DSS_ExtractSchema(api.ctx, False)))
    lists = {}
    for kind in schema["classes"]:
        enums = {each["id"]: each["names"] for each in [*schema["globalEnums"], *kind.get("classEnums", [])]}
        lists[kind["name"].lower()] = {each["name"].lower(): _listed(each, enums) for each in kind["properties"]}
    return lists


def _listed(entry, enums):
    if entry["type"] in ("Boolean", "BooleanAction"):
        return ["yes", "no"]
    return enums[entry["params"][1]] if entry["type"] == "MappedStringEnum" else None


def is_fixed(kind, name):
    fixed = " ".join(FIXED.values()).split()
    return f"{kind}.{name}" in fixed or (name in fixed and f"{kind}.{name}" not in NUMBERS)


def values_of(kind, name):
    own = (table.get(key) for key in (f"{kind}.{name}", name) for table in (NUMBERS, CURVES))
    given = next((each for each in own if each), None)
    return given or engine_lists()[kind][name]


@dataclass
class RandomModel:
    script: str
    mode: str
    step_hours: float
    count: int


class _Writer:
    def __init__(self, seed):
        self.rng, self.lines = np.random.default_rng(seed), STREET.splitlines()

    def pick(self, values):
        """A pair of numbers is a range."""
        if isinstance(values, tuple) and not isinstance(values[0], str):
            return round(self.rng.uniform(*values), 5)
        return values[self.rng.integers(len(values))]

    def often(self, share):
        return self.rng.random() < share

    def further(self, kind, most):
        names = [name for name in engine_lists()[kind] if not is_fixed(kind, name)]
        chosen = self.rng.choice(names, min(self.rng.integers(most + 1), len(names)), replace=False)
        return " ".join(f"{name}={self.pick(values_of(kind, name))}" for name in chosen)

    def shape(self, kind, name, key, span_hours, step_hours, bounds, more=""):
        count = round(span_hours / step_hours)
        values = " ".join(str(self.pick(bounds)) for _ in range(count))
        times = f"interval={step_hours}"
        if kind == "Loadshape" and self.often(0.25):
            times = f"interval=0 hour=[{' '.join(str(step_hours * (k + 1)) for k in range(count))}]"
            more += " interpolation=edge" * self.often(0.4)
        self.lines.append(f"New {kind}.{name} npts={count} {times} {key}=[{values}] {more}")

    def device(self, kind, name, plain, most):
        bus = f"n{self.rng.integers(1, 4)}"
        place = self.pick(
            [f"bus1={bus} phases=3 kv=0.4", f"bus1={bus} phases=3 kv=0.4 conn=delta", f"bus1={bus}.1 phases=1 kv=0.23"]
        )
        shape = f"{self.pick(['daily', 'daily', 'yearly', 'duty'])}=s{self.rng.integers(3)}" * self.often(0.7)
        self.lines.append(f"New {kind}.{name} {place} {plain} {shape} {self.further(kind, most)}")


def random_model(seed):
    out = _Writer(seed)
    step, span = out.pick([1, 2, 3]), out.pick([24, 24, 48])
    # The first shape sets the step and the span of the run, and the first load follows it in every mode.
    out.shape("Loadshape", "base", "mult", span, step, (0.2, 1.2))
    for number in range(3):
        own_step = step * out.pick([1, 1, 2])
        count, kind = 24 // own_step, out.pick(["plain", "plain", "reactive", "actual", "signed"])
        reactive = f"qmult=[{' '.join(str(out.pick([0, 0.5, 1.2])) for _ in range(count))}]"
        more = {"reactive": reactive, "actual": f"useactual=yes {reactive * out.often(0.5)}"}.get(kind, "")
        bounds = {"actual": (0.2, 3), "signed": (-1, 1)}.get(kind, (0, 1.1))
        out.shape("Loadshape", f"s{number}", "mult", 24, own_step, bounds, more)
    out.shape("Loadshape", "head", "mult", 24, step, (0.97, 1.04))
    out.shape("Loadshape", "cvr", "mult", 24, step, (0.5, 1.5))
    out.shape("Tshape", "heat", "temp", 24, step, (10, 70))
    out.shape("Priceshape", "price", "price", 24, step, (10, 80))
    out.lines.append(f"Edit Vsource.source {out.further('vsource', 3)}")
    start = "n0"
    if out.often(0.3):
        start = "held"
        out.lines += [
            "New Transformer.reg buses=[n0 held] kvs=[0.4 0.4] kvas=[900 900] xhl=0.1 %loadloss=0.01",
            f"New Regcontrol.reg transformer=reg winding=2 ptratio=1.9245 band=2.5 {out.further('regcontrol', 4)}",
        ]
    for number, parent in enumerate([start, "n1", out.pick(["n1", "n2"])], 1):
        out.lines.append(f"New Line.l{number} {parent} n{number} linecode=cable length={out.pick((0.05, 0.2))} units=km")
    out.lines.append("New Load.first bus1=n2 kv=0.4 kw=25 daily=base")
    for number in range(out.rng.integers(1, 4)):
        out.device("load", f"d{number}", "kw=8 zipv=[0.2 0.3 0.5 0.2 0.3 0.5 0.5]", 6)
    plants = {
        "generator": ("kw=10", {"gendispatcher": "element=line.l1 terminal=1 kwlimit=25 kwband=2"}),
        "pvsystem": ("pmpp=15 kva=16", {"invcontrol": out.pick(INVERTER_MODES), "expcontrol": "slope=10"}),
        "storage": (
            f"kwrated=12 kva=14 kwhrated=60 %stored=60 dispmode={out.pick(['default', 'follow'])}",
            {"storagecontroller": "element=line.l1 terminal=1 kwtarget=25 daily=s0"},
        ),
    }
    for kind, (plain, controls) in plants.items():
        if out.often(0.55):
            out.device(kind, "plant", plain, 7)
            if out.often(0.35):
                control = out.pick(list(controls))
                out.lines.append(f"New {control}.c {controls[control]} {out.further(control, 4)}")
    if out.often(0.1):
        out.lines.append(f"New Isource.i bus1=n3 amps=5 angle=-30 {out.further('isource', 3)}")
    if out.often(0.25):
        out.lines += [
            "New Capacitor.bank bus1=n2 kv=0.4 kvar=15",
            f"New Capcontrol.bank capacitor=bank element=line.l1 {out.pick(BANK_CONTROLS)} {out.further('capcontrol', 3)}",
        ]
    if out.often(0.03):
        out.lines.append(f"New Fuse.f monitoredobj=line.l1 fusecurve=tlink ratedcurrent={out.pick((20, 200))}")
    out.lines += ["Set voltagebases=[11 0.4]", "Calcvoltagebases"]
    options = out.rng.choice(list(OPTIONS), out.rng.integers(4), replace=False)
    out.lines += [f"Set {name}={out.pick(OPTIONS[name])}" for name in options]
    out.lines += ["Solve"] * out.often(0.3)
    mode = out.pick(MODES)
    out.lines += [f"Set mode={mode}"] * (mode != "snapshot")
    return RandomModel("\n".join(out.lines) + "\n", mode, step, 1 if mode == "snapshot" else round(span / step))
