"""Feeds damaged tables and case files to their readers, which may raise nothing but `InputError`.

python -m fuzz.tables --seconds 120
"""

import argparse
import csv
import io
import random
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from cases.case import Case, load_case
from cases.envelope_files import read_envelopes
from cases.feeders import load_feeder
from cases.schedules import read_schedule
from cases.series import read_series
from netsim.errors import InputError
from netsim.feeder import Feeder

MOST_SECONDS_PER_INPUT = 10
SERIES = (
    "time,sun,buy\n2026-07-14 00:00,0.5,80\n2026-07-14 01:00,-0.001,90\n2026-07-14 02:00,0,70\n",
    "Datum;Uhrzeit;sun;buy\n;;kWh;ct/kWh\n14.07.2026;23:30;0,5;8\n14.07.2026;24:00;0,25;9\n15.07.2026;00:30;0;9\n",
    '"MTU (CET/CEST)","sun","buy"\n"29.03.2026 01:00 - 29.03.2026 02:00","0","80"\n'
    '"29.03.2026 02:00 - 29.03.2026 03:00","",""\n"29.03.2026 03:00 - 29.03.2026 04:00","0","70"\n',
    "Date (MM/DD/YYYY),HourEnding,sun,buy,DSTFlag\n11/01/2026,01:00,0,9,N\n11/01/2026,02:00,0,8,N\n"
    "11/01/2026,02:00,0,7,Y\n11/01/2026,03:00,0,6,N\n",
    "DeliveryDate,DeliveryHour,DeliveryInterval,sun,buy\n07/14/2026,1,3,0,9\n07/14/2026,1,4,0,8\n07/14/2026,2,1,0,7\n",
    "Latitude:\t50\n\ntime,sun,buy\n20200615:1010,610,80\n20200615:1110,700,90\n\nsun: output (W)\n\nBy us, all\n",
    "Latitude,Zone\n33.2,-6\nYear,Month,Day,Hour,Minute,sun,Units,buy\n2020,1,1,0,0,0,kW,8\n2020,1,1,0,30,1,kW,9\n",
    ",sun,buy\n2026-10-25 02:00:00+02:00,0,80\n2026-10-25 02:00:00+01:00,0,90\n2026-10-25 03:00:00+01:00,0,70\n",
)
METERS = (
    "Meter;Start;Unit\n17;14/07/2026;kWh\nZeitpunkt;sun\n"
    + "".join(f"2026-07-{day} {hour:02}:00;0,5\n" for day in (13, 14, 15) for hour in (0, 6, 12, 18)),
    "time,sun,buy,uom\n"
    + "".join(f"2026-07-{day} {hour:02}:00Z,2 Wh,80,EUR/MWh\n" for day in (13, 14, 15) for hour in (0, 8, 16)),
    "100,NEM12,202607200900,A,B\n200,6001234567,E1,1,sun,N1,M1,kWh,360,\n300,20260713,1,2,3,4,V,,,20260720090000,\n"
    "400,1,1,N,,\n400,2,4,A,,\n200,6001234567,E1,1,sun,N1,M2,Wh,720,\n300,20260714,1,2,E52,,,20260720090000,\n900\n",
)
ENVELOPES = (
    "site_id,bus,start_time,duration_seconds,import_limit_watts,export_limit_watts,set_connect\n"
    "1,2,2026-07-14T12:00:00+10:00,1800,0,5000,\n1,2,2026-07-14T12:15:00+10:00,3600,0,4000,true\n",
    "date,start,end,participant,bus,import_limit_kw,export_limit_kw\n"
    "2026-10-25,01:00,02:00,a,2,1,2\n2026-10-25,02:00,24:00,a,2,1,2\n2026-10-25,01:30,03:00,b,2,1,2\n",
    "time,valid_to,bus,import_limit_kw,export_limit_kw\n2026-07-14 12:00Z,2026-07-14 12:59:59Z,2,1,2\n",
)
SCHEDULES = (
    "time,participant,bus,p_kw,q_kvar\n2026-07-14 12:00,a,2,25,0\n2026-07-14 12:00,b,2,-4,-1\n"
    "2026-07-14 12:15,a,2,24,0\n2026-07-14 12:15,b,2,-3,-1\n",
    "Interval End (UTC + 10),2_kw,Bus 2 (kvar)\n14/07/2026 12:00,25,-4\n14/07/2026 12:30,24,-3\n",
    "date,hour,bus,p_w\n2026-03-29,1,2,5\n2026-03-29,2,2,\n2026-03-29,3,2,5\n2026-03-29,4,2,5\n",
)
FILES = {
    "buses.csv": "bus,vn_kv,p_kw,is_slack\n1,0.4,0,1\n2,0.4,5,0\n",
    "branches.csv": "from_bus,to_bus,r_ohm,x_ohm,max_i_a\n1,2,0.02,0.01,100\n",
    "series.csv": SERIES[0],
    "prosumers.csv": "name,bus,demand_kw,renewable_kw,renewable_profile,battery_kw,battery_kwh\n"
    "a,2,3,1,sun,,\nb,2,,0.001,sun,2,4\n",
    "case.toml": 'mechanism = "envelope-trading"\nseries = "series.csv"\nprosumers = "prosumers.csv"\n'
    'day_start_hour = 0\npartners = [["a", "b"]]\n[feeder]\nsource = "."\nload_scale = 1\nv_max_pu = 1.05\n'
    '[tariff]\nbuy_per_mwh = "buy"\nsell_per_mwh = 0\n[envelopes]\nexport_cap_mw = 0.1\n',
}
METER_KEYS = {"day": "2026-07-14", "tariff.buy_per_mwh": 80}
KEYS = ("", "", 'stamps = "end"\n', 'stamps = "start"\n', 'day = "2026-07-14"\n')
WORDS = (
    "", " ", '"', ",", ";", "\t", "\n", "\n\n", "\r", "\0", "\ufeff", "#", "-", "+", ":", ".", "/", "(", ")", "[", "]",
    "{", "=", "\\", "n/a", "nan", "inf", "-0", "0", "1", "24", "25", "60", "99", "2400", "24:00", "00:00", "1e308",
    "-1e308", "1e-320", "9" * 30, "²", "٣", "é", "1,250", "46217", "1784026800", "1900-01-01", "2199-12-31 24:00",
    "0001-01-01", "26-07-14", "Z", " EST", " UTC + 14", "+99:99", " (Europe/Berlin)", " (CET)", " (kWh)", " (W/m2)",
    "time", "date", "hour", "minute", "period", "end", "year", "month", "day", "unit", "bus", "Total", "true", "[]",
    "sep=;", "x" * 3000, " " * 3000, "1:" * 1500,
)  # fmt: skip


def mutated(text: str, draw: random.Random) -> str:
    """With a few characters, cells, columns or lines changed."""
    for _ in range(draw.choice((1, 1, 2, 3, 6))):
        lines, word = text.split("\n"), draw.choice(WORDS)
        row, at, kind = draw.randrange(len(lines)), draw.randint(0, len(text)), draw.randrange(7)
        separator = next((mark for mark in (" = ", ";") if mark in lines[row]), ",")
        column = draw.randrange(lines[row].count(separator) + 1)
        if kind < 2:
            text = text[:at] + word + text[at + draw.choice((0, 1, 4)) :]
            continue
        if kind == 2:
            lines.insert(draw.randrange(len(lines)), lines[row] if draw.random() < 0.5 else "")
        elif kind == 3:
            del lines[row : row + draw.choice((1, 1, 9))]
        else:
            for changed in range(row, len(lines)) if kind == 4 else (row,):
                cells = lines[changed].split(separator)
                cells[column : column + 1] = [word]
                lines[changed] = separator.join(cells)
        text = "\n".join(lines)
    return text


def as_file(text: str, draw: random.Random) -> bytes:
    """In some encoding or as a workbook, and now and then with damaged bytes."""
    if draw.random() < 0.04:
        return _workbook(text, draw)
    content = bytearray(text.encode(draw.choice(("utf-8",) * 6 + ("utf-16", "cp1252", "utf-8-sig")), "replace"))
    if content and draw.random() < 0.05:
        content[draw.randrange(len(content))] = draw.randrange(256)
    return bytes(content)


def _workbook(text: str, draw: random.Random) -> bytes:
    rows = csv.reader("".join(filter(str.isprintable, line)) for line in text.split("\n"))
    pd.DataFrame(rows).to_excel(sound := io.BytesIO(), header=False, index=False)
    with zipfile.ZipFile(sound) as source, zipfile.ZipFile(damaged := io.BytesIO(), "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            target.writestr(name, mutated(xml, draw) if draw.random() < 0.05 else xml)
    return damaged.getvalue()


def prepare(folder: Path, draw: random.Random) -> tuple[Path, Callable[[], None]]:
    """The damaged file, and the reading of it."""
    case, feeder = _sound_case(folder)
    path, stamps, kind = folder / "damaged.csv", draw.choice((None, None, "start", "end")), draw.random()
    if kind < 0.15:
        text, read = draw.choice(METERS), lambda: _demand(case.replace({"series": path, **METER_KEYS}))
    elif kind < 0.3:
        text, read = draw.choice(ENVELOPES), lambda: read_envelopes(path, feeder, stamps)[0].export_limit_mw
    elif kind < 0.5:
        text, read = draw.choice(SERIES), lambda: read_series(path, stretches=True, stamps=stamps)
    elif kind < 0.7:
        text, read = draw.choice(SCHEDULES), lambda: read_schedule(path, feeder, stamps)[0].p_mw
    elif kind < 0.8:
        text, read = draw.choice(SERIES), lambda: _demand(case.replace({"series": path}).replace({"stamps": stamps}))
    elif kind < 0.85:
        text, read = FILES["prosumers.csv"], lambda: _demand(case.replace({"prosumers": path}))
    else:
        path = folder / "damaged.toml"
        text, read = draw.choice(KEYS) + FILES["case.toml"], lambda: _demand(load_case(path))
    path.write_bytes(as_file(mutated(text, draw), draw))
    return path, lambda: _require_sound(read())


@cache
def _sound_case(folder: Path) -> tuple[Case, Feeder]:
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return load_case(folder), load_feeder(folder)


def _demand(case: Case) -> pd.DataFrame:
    return pd.DataFrame(case._contents.data.participants.demand_mw, case._contents.timeline.times)


def _require_sound(frame: pd.DataFrame) -> None:
    index = frame.index
    assert len(index) and index.is_unique and index.is_monotonic_increasing and not index.hasnans
    assert np.isfinite(frame.to_numpy(float)).all()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, seen, end = Counter[str](), set(), time.monotonic() + options.seconds
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            path, read = prepare(Path(folder), random.Random(f"{options.seed} {counts.total()}"))
            began = time.process_time()
            try:
                read()
                assert time.process_time() - began < MOST_SECONDS_PER_INPUT, "too slow"
                counts["read"] += 1
            except InputError:
                counts["refused" if time.process_time() - began < MOST_SECONDS_PER_INPUT else "failed"] += 1
            except Exception as error:
                counts["failed"] += 1
                if (place := str(traceback.extract_tb(error.__traceback__)[-2:])) not in seen:
                    seen.add(place)
                    print(f"{path.name}: {path.read_bytes()!r:.700}\n{traceback.format_exc()}")
    print(
        f"{counts.total():,} inputs: {counts['read']:,} read, {counts['refused']:,} refused, {counts['failed']} failed"
    )
    return int(counts["failed"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
