"""Damage network files at random, and report every error that is not a clean refusal.

Run `python -m fuzz.networks --seconds 180`. A file that loads also goes through the replay's and the markets'
conversions, and is stored and read again. `--seed N --runs 1` repeats a finding.
"""

import argparse
import json
import logging
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from typing import Any

import openpyxl

from cases.feeders import load_feeder, network_json
from netsim.errors import GridclearError
from netsim.physics import physics_of
from netsim.schedule import site_index
from validation.circuit.grid import Grid

Sheets = dict[str, list[list[Any]]]

CELLS = (
    *(None, "", " ", "no", "open", "n/a", "1,5", "nan", "inf", "Ideal", "Tabular", "mv", "t3", "b", "{}", "[1]", "é"),
    *(True, False, 0, 1, 2, 3, -1, 0.5, 99, 1e-30, 1e30, -1e300, 2**40, 2**70),
)
JSON_VALUES = (*CELLS, [], [1, 2], {}, {"a": 1}, float("nan"), float("inf"), {"_module": "numpy", "_class": "float64"})
TOKENS = (
    *("0", "1", "2", "3", "4", "-1", "0.5", "1e-15", "1e300", "1e-320", "NaN", "Inf", "-Inf", "[]", "{}", "'a'", ""),
    *("[", "]", "(", ")", ";", ",", ":", "'", '"', "=", "^", "/", "...", "%", "\n", "\n%{\n", "\n#}\n"),
    *("end", "mpc.bus"),
)
VERSIONS = ("1.6.1", "2.0.0", "2.14.11", "3.1.2", "3.5.6", None)
TABLES = """
bus: vn_kv in_service min_vm_pu max_vm_pu | 110 true 0.9 1.1 | 20 true 0.9 1.1 | 20 true 0.9 1.1 | 10 true 0.9 1.1
  | 0.4 true 0.9 1.1 | 20 false 0.9 1.1
ext_grid: bus vm_pu va_degree in_service | 0 1.02 0 true
line: from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km max_i_ka rating_mva parallel df in_service
  | 1 2 2 0.2 0.1 200 0.3 null 1 1 true | 2 5 2 0.2 0.1 200 0.3 5 2 1 false
trafo: hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree tap_side tap_pos
  tap_neutral tap_step_percent tap_step_degree tap_changer_type tap_dependency_table id_characteristic_table tap2_pos
  charging_mvar in_service | 2 4 0.4 20 0.4 4 1 1 0.3 150 "hv" 1 0 2.5 0 "Ratio" true 0 null 0 true
trafo3w: hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent
  vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent tap_side tap_pos tap_neutral
  tap_step_percent tap_phase_shifter tap_at_star_point | 0 1 3 40 25 15 110 20 10 10 11 12 0.3 0.3 0.3 30 0.1 "mv" -2 0
  1.5 false true
trafo_characteristic_table: id_characteristic step voltage_ratio angle_deg vk_percent vkr_percent | 0 1 1.02 0 4.1 1
shunt: bus q_mvar vn_kv step step_dependency_table id_characteristic_table | 2 -0.1 20 1 true 0
shunt_characteristic_table: id_characteristic step q_mvar p_mw | 0 1 -0.2 0
load: bus p_mw q_mvar scaling const_z_percent const_i_percent in_service | 4 0.1 0 1 0 0 true | 3 1 0.2 1 0 0 false
sgen: bus p_mw | 2 0.5
gen: bus p_mw vm_pu slack in_service | 3 1 1 false false
switch: bus element et closed z_ohm | 1 0 "l" true 0 | 2 5 "b" false 0
svc: bus in_service | 1 false
"""
MATPOWER = """function mpc = sample
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 33 1 1.1 0.9; 2 1 300 100 0 0.1 1 1 0 33 1 1.1 0.9
  3 2 100 0 0 0 1 1 0 11 1 1.1 0.9; 4 4 0 0 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 10 1; 3 1 0 9 -9 1 10 0];
mpc.branch = [1 2 0 6e-10 0 5 0 0 0 0 1; 2 3 0.01 0.1 0.02 4 0 0 0.98 3 1; 3 4 0.1 0.1 0 0 0 0 0 0 1];
mpc.bus_name = {'a'; 'b'; 'c'; 'd'};
mpc.dcline = [1 2 0];
define_constants;
%{
mpc.baseMVA = 1;
%}
scale = mpc.baseMVA ^ 2 * sqrt(100);
mpc.bus(:, [PD QD]) = mpc.bus(:, [PD QD]) / scale;
"""
FOLDER = {
    "buses.csv": "bus,vn_kv,p_mw,q_mvar,shunt_q_mvar,is_slack\n1,11,0,0,0,1\n2,11,0.5,0.1,0.1,0\n3,11,0.2,0,0,0\n",
    "branches.csv": "from_bus,to_bus,r_ohm,x_ohm,rating_mva,in_service\n1,2,0.5,0.4,2,1\n2,3,0.5,0.4,,1\n1,3,1,1,,0\n",
}


def sample_sheets() -> Sheets:
    sheets: Sheets = {}
    for table in re.split(r"\n(?=\w)", TABLES.strip()):
        name, _, body = table.partition(":")
        header, *rows = (part.split() for part in body.split("|"))
        sheets[name] = [[None, *header], *([number, *map(json.loads, row)] for number, row in enumerate(rows))]
    return sheets


def damaged_sheets(rng: random.Random, values: tuple[Any, ...]) -> Sheets:
    sheets = sample_sheets()
    version = rng.choice(VERSIONS)
    if version:
        sheets["parameters"] = [[None, "version", "f_hz", "sn_mva"], [0, version, 50, 1]]
    for _ in range(rng.choice([1, 1, 2, 4])):
        name = rng.choice(list(sheets))
        rows, harm = sheets[name], rng.random()
        column = rng.randrange(len(rows[0]))
        if harm < 0.7:
            rng.choice(rows[1:] or rows)[column] = rng.choice(values)
        elif harm < 0.8 and len(rows[0]) > 1:
            sheets[name] = [row[:column] + row[column + 1 :] for row in rows]
        elif harm < 0.87:
            rows[0][column] = rng.choice([*rng.choice(list(sheets.values()))[0], *CELLS])
        elif harm < 0.92:
            rows.append([rng.choice([len(rows), 0]), *rows[-1][1:]])
        elif harm < 0.96:
            del rows[1:]
        else:
            del sheets[name]
    return sheets


def damaged_text(rng: random.Random, text: str) -> str:
    tokens = re.findall(r"[\w.]+|\W", text)
    for _ in range(rng.choice([1, 1, 2, 4])):
        numeric = [place for place, token in enumerate(tokens) if token[:1].isdigit()]
        if rng.random() < 0.6:
            tokens[rng.choice(numeric)] = rng.choice(TOKENS[:13])
        else:
            tokens[rng.randrange(len(tokens))] = rng.choice([rng.choice(TOKENS), rng.choice(tokens)])
    return "".join(tokens)


def workbook(rng: random.Random, folder: Path) -> Path:
    book = openpyxl.Workbook(write_only=True)
    for name, rows in damaged_sheets(rng, CELLS).items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "net.xlsx")
    return folder / "net.xlsx"


def document(rng: random.Random, folder: Path) -> Path:
    sheets = damaged_sheets(rng, JSON_VALUES)
    settings = sheets.pop("parameters", [[]])
    content: dict[str, Any] = dict(zip(map(str, settings[0]), settings[-1], strict=True))
    for name, (header, *body) in sheets.items():
        split = {"columns": header[1:], "index": [row[0] for row in body], "data": [row[1:] for row in body]}
        content[name] = {"_module": "pandas", "_class": "DataFrame", "_object": json.dumps(split), "orient": "split"}
    if rng.random() < 0.3:
        content |= {"gridclear_tolerance": {"voltage_pu": 0, "loading_percent": 0}, "gridclear_band": [[0, 0.9, 1.1]]}
        keys = [*content, "gridclear_band", "name", "std_types", "user_pf_options", "controller", "characteristic"]
        content[rng.choice(keys)] = rng.choice(JSON_VALUES)
    text = json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content})
    (folder / "net.json").write_text(damaged_text(rng, text) if rng.random() < 0.1 else text, "utf-8")
    return folder / "net.json"


def matpower(rng: random.Random, folder: Path) -> Path:
    (folder / "net.m").write_text(damaged_text(rng, MATPOWER), "utf-8")
    return folder / "net.m"


def two_tables(rng: random.Random, folder: Path) -> Path:
    harmed = rng.choice(list(FOLDER))
    for name, text in FOLDER.items():
        (folder / name).write_text(damaged_text(rng, text) if name == harmed else text, "utf-8")
    return folder


FORMS = (workbook, document, document, matpower, matpower, two_tables)


def attempt(seed: int) -> str:
    """The word loaded or refused, or the traceback of an error that should not have happened."""
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        path = rng.choice(FORMS)(rng, Path(folder))
        try:
            try:
                feeder = load_feeder(path)
            except GridclearError:
                return "refused"
            with suppress(GridclearError):
                physics_of(feeder, site_index([], []))
            with suppress(GridclearError):
                Grid.from_feeder(feeder).notes  # noqa: B018
            stored = Path(folder) / "network.json"
            stored.write_text(network_json(feeder.net_without_loads()), "utf-8")
            load_feeder(stored)
        except Exception:
            return traceback.format_exc()
    return "loaded"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="of the first run; each run takes the next")
    parser.add_argument("--runs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable()
    end, outcomes = time.monotonic() + options.seconds, Counter[str]()
    for seed in islice(count(options.seed), options.runs):
        outcome = attempt(seed)
        if outcome not in ("loaded", "refused"):
            print(f"seed {seed}\n{outcome}", flush=True)
            outcome = "crashed"
        outcomes[outcome] += 1
        if time.monotonic() > end:
            break
    print(", ".join(f"{outcomes[name]} {name}" for name in ("loaded", "refused", "crashed")))
    return int(outcomes["crashed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
