import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pytest

import gridclear
from gridclear.cli.options import parse_assignments
from gridclear.cli.terminal import show_figures
from tests.gridclear.support import MARKUP, command, street_schedule

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(gridclear.__file__).parents[1])}


def python(*arguments, cwd=None, **streams):
    streams = streams or {"capture_output": True}
    return subprocess.run([sys.executable, *arguments], cwd=cwd, env=ENVIRONMENT, text=True, **streams)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "gridclear", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "compare" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "cvxpy", "pandapower"}


def test_version():
    assert command("--version").stdout == f"gridclear {gridclear.__version__}\n"


def test_no_module_takes_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(gridclear.__path__)} & set(gridclear.__all__)
    assert all(callable(getattr(gridclear, name)) for name in gridclear.__all__)


def test_names_stay_text_and_nothing_is_written_without_out(street, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(street, "street.json")
    street_schedule(0.03).replace("007", "\x1b[2J").to_csv("schedule.csv", index=False)
    done = command("check", "street.json", "schedule.csv", "--engine", "fast")
    assert done.exit_code == 1
    assert MARKUP in done.stdout
    assert "\x1b" not in done.output
    assert "--out" in done.stderr
    assert "Replaying" not in done.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["schedule.csv", "street.json"]


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (gridclear.InputError("[/bold] cause"), 2),
        (gridclear.InfeasibleError("[/bold] cause"), 3),
        (gridclear.ConvergenceError("[/bold] cause"), 3),
        (EOFError("[/bold] cause"), 4),
        (BaseException("[/bold] cause"), 4),
        (KeyboardInterrupt(), 130),
    ],
)
def test_each_error_has_its_status_and_a_traceback_only_on_request(monkeypatch, error, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(gridclear, "check", fail)
    done = command("check", "a", "b")
    assert (done.exit_code, done.stdout) == (status, "")
    assert str(error) in done.stderr
    assert "Traceback" not in done.stderr
    for debugged in (command("check", "a", "b", "--debug"), command("--debug", "check", "a", "b")):
        assert debugged.exit_code == status
        assert "Traceback" in debugged.stderr


@pytest.mark.parametrize("arguments", [(), ("chek",), ("check",), ("run", "rooftop15", "--set", "model")])
def test_wrong_usage_is_bad_input(arguments):
    assert command(*arguments).exit_code == 2


def test_a_closed_pipe_does_not_change_the_status():
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "gridclear", "--version", stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")


def test_set_reads_values_as_toml_or_as_text():
    assignments = ["a.b=1.5", "c = true", "d=socp", 'e="7"', "f=[1, 2]", "g=x=y.csv"]
    assert parse_assignments(assignments) == {"a.b": 1.5, "c": True, "d": "socp", "e": "7", "f": [1, 2], "g": "x=y.csv"}


@pytest.mark.parametrize(
    "value",
    ["[" * 1000 + "]" * 1000, "{a=" * 1000 + "1" + "}" * 1000, "9" * 5000, "0x" + "f" * 5000],
    ids=["lists", "tables", "digits", "hexadecimal"],
)
def test_an_oversized_value_gets_one_line_as_in_a_case_file(tmp_path, value):
    (tmp_path / "case.toml").write_text(f"day = {value}")
    for arguments in (
        ("run", str(tmp_path)),
        ("run", "rooftop15", "--set", f"feeder.v_max_pu={value}"),
        ("sweep", "rooftop15", "--set", f"feeder.v_max_pu=1.05,{value}"),
        ("sweep", "rooftop15", "--renewable-scale", value),
    ):
        done = command(*arguments)
        assert done.exit_code == 2
        assert done.stderr.splitlines()[-1].endswith("a value is nested too deeply or has too many digits")


def test_a_users_modules_do_not_hide_ours(tmp_path):
    (tmp_path / "markets").mkdir()
    (tmp_path / "cases.py").write_text("raise SystemExit('theirs')")
    script = "import gridclear\ngridclear.InputError\nimport cases.size_limits, markets, netsim.quiet"
    (tmp_path / "validation.py").write_text(f"{script}\nprint(markets.__file__)")
    done = python("validation.py", cwd=tmp_path)
    assert done.stdout.strip() == str(Path(gridclear.__file__).parents[1] / "markets" / "__init__.py")
    assert done.stderr.count("UserWarning") == 1
    assert "cases.py to import it" in done.stderr


def test_a_users_module_already_in_use_is_named(tmp_path):
    (tmp_path / "cases.py").touch()
    done = python("-c", "import cases, gridclear; gridclear.check", cwd=tmp_path)
    assert "cases.py hides gridclear's own package 'cases'" in done.stderr


@pytest.mark.parametrize("digits", range(6, 14))
def test_a_regime_keeps_its_name_whole_however_wide_the_figures_are(digits, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    header = ["street", "Verdict", "bills", "Curtailed", "Losses", "V min", "V max", "Loading"]
    show_figures(header, [["unconstrained", "violations", "9" * digits, "0.00", "3.350", "0.9957", "1.0648", "164.7"]])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("un")]
    assert rows and all(row.startswith("unconstrained ") for row in rows)
