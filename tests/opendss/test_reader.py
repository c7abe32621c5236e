"""Ordinary master files work as they are, and a fault names its file and line."""

import json

import numpy as np
import pytest

from cases.feeders import load_feeder
from cases.feeders.opendss.script import read_script, read_stored_script
from netsim.errors import InputError
from tests.opendss.models import BASES, HOUSE, MAIN, REGULATED, STREET, SUPPLY, engine_of, needs_engine, solve, write

pytestmark = needs_engine


def last_line(folder, text):
    return read_script(write(folder, SUPPLY + MAIN + HOUSE + text)).lines[-1]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("Ed Load.house kW = 7, PF=0.9 ! more", "edit load.house kw=7 pf=0.9"),
        ("edit object=LOAD.house 'kw'=\"7\" // more", "edit load.house kw=[7]"),
        ("edit load.house kv=0.23 7 0.9", "edit load.house kv=0.23 kw=7 pf=0.9"),
        ("edit load.house vmin=0.8", "edit load.house vminpu=0.8"),
        ("Load.house.kW=(14 2 /) pf=1", "edit load.house kw=[14 2 /] pf=1"),
        ("house.kw=7", "edit load.house kw=7"),
        ("~kw=7", "edit load.house kw=7"),
        ("select line.main\nmore len=3", "edit line.main length=3"),
        ("m kw=7\n/* edit load.house kw=1\nkw=2 */", "edit load.house kw=7"),
        ("var @size=7 @where=End\nedit load.house kw=@size bus1=@where.2", "edit load.house kw=7 bus1=End.2"),
        ("BatchEdit Load..* kW=7", "batchedit load..* kw=7"),
        ("Open Line.main term=2 cond=1", "open line.main 2 1"),
        ("set loadmu=0.5 casename=x markercode=3", "set loadmult=0.5"),
    ],
)
def test_each_way_of_writing_has_one_meaning(tmp_path, written, meant):
    assert last_line(tmp_path, written) == meant


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_master_from_windows_builds_the_same_circuit(tmp_path, encoding):
    write(tmp_path, MAIN + "Redirect ..\\LOADS", "Parts/lines.dss")
    write(tmp_path, "! Häuser an der Straße\r\n" + HOUSE.replace("\n", "\r\n"), "Loads.DSS", encoding)
    write(tmp_path, "bus,x,y\nEND, 3.5, 4\nboard 0 1\n", "xy.csv")
    reports = "Solve\nShow Voltages LN\nPlot Profile\nExport Currents\nBuscoords C:\\Users\\me\\model\\XY.csv\n"
    feeder = load_feeder(write(tmp_path, SUPPLY + "Redirect (parts\\Lines.dss)\n" + BASES + reports))
    assert list(feeder.net.bus.index) == ["Grid", "Board", "End"]
    assert feeder.net.load.p_mw.tolist() == [0.005]
    assert json.loads(feeder.net.bus.geo["End"])["coordinates"] == [3.5, 4]
    assert any("was read as xy.csv" in note for note in feeder.notes)


def test_compile_changes_the_folder_and_redirect_does_not(tmp_path):
    write(tmp_path, SUPPLY + MAIN + HOUSE, "model/base.dss")
    write(tmp_path, "load.house.kw=1", "model/size.dss")
    write(tmp_path, "load.house.kw=2", "size.dss")
    found = [
        read_script(write(tmp_path, f"{how} model/base.dss\nredirect size.dss")) for how in ("compile", "redirect")
    ]
    assert [script.lines[-1][-4:] for script in found] == ["kw=1", "kw=2"]


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("npts=2 mult=(file=one.txt)", "npts=2 mult=[1 2]"),
        ("npts=9 mult=(File=one.txt)", "npts=9 npts=3 mult=[1 2 3]"),
        ("npts=2 mult=[file=two.csv, col=2, header=yes]", "npts=2 mult=[5 6]"),
        ("npts=2 mult=(sngfile=packed.sng)", "npts=2 mult=[0.5 1.5]"),
        ("npts=3 csv=one.txt action=n", "npts=3 mult=[1 2 3] action=normalize"),
        ("npts=2 interval=0 csvfile=pairs.csv", "npts=2 interval=0 hour=[1 4] mult=[7 8]"),
        ("npts=2 pqcsvfile=pairs.csv", "npts=2 mult=[1 4] qmult=[7 8]"),
    ],
)
def test_data_files_become_part_of_the_script(tmp_path, given, meant):
    write(tmp_path, "1\n2\n3\n", "one.txt")
    write(tmp_path, "hour,kw\n1,5\n2,6\n", "two.csv")
    write(tmp_path, "1, 7\n4, 8\n", "pairs.csv")
    np.array([0.5, 1.5], "<f4").tofile(tmp_path / "packed.sng")
    assert last_line(tmp_path, f"New Loadshape.day {given}") == f"new loadshape.day {meant}"


def test_a_flat_script_reads_as_itself(tmp_path):
    text = STREET + 'New "Load.the mill" bus1="End" kw={1 2 +}\nbatchedit load.^h[o]+ pf=1\nopen line.main 1\nsolve'
    lines = read_script(write(tmp_path, text)).lines
    assert read_stored_script("\n".join(lines), "stored").lines == lines


def test_solve_leaves_its_taps(tmp_path):
    stored = [engine_of(tmp_path, REGULATED + end) for end in ("", "Solve", "Solve mode=faultstudy")]
    before, after, study = (solve(engine, controls="hold").taps.item() for engine in stored)
    assert before == study == 0 < after


def test_only_the_last_circuit_is_judged(tmp_path):
    feeder = load_feeder(write(tmp_path, "set defaultbasefrequency=50\n" + REGULATED + STREET))
    assert (feeder.net.f_hz, list(feeder.net.load.name)) == (50, ["house"])
    assert any("cleared" in note for note in feeder.notes)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("New Load.x kww=3", "'kww' is no property of a load; did you mean kw"),
        ("New Lode.x", "is no element"),
        ("Redirekt x.dss", "did you mean redirect"),
        ("Redirect absent.dss", "there is no file 'absent.dss'"),
        ("New Line.x End Far linecode=absent", "OpenDSS refuses this: .*absent"),
        ("New Loadshape.x npts=2 mult=(file=part.dss)", "part.dss has no number in line 1"),
        ("New Loadshape.x npts=2000000000", "npts is 2000000000"),
        ("Reduce", "reduce is not supported"),
        ("edit load.house kw=@size", "'@size' cannot be used"),
    ],
)
def test_a_fault_names_file_line_and_cause(tmp_path, line, cause):
    write(tmp_path, f"! a comment\n\n{line}\n", "part.dss")
    with pytest.raises(InputError, match=rf"part\.dss, line 3: .*{cause}"):
        load_feeder(write(tmp_path, STREET + "Redirect part.dss"))


def test_a_file_with_no_circuit_is_not_a_master(tmp_path):
    with pytest.raises(InputError, match="give the master file"):
        load_feeder(write(tmp_path, HOUSE))
