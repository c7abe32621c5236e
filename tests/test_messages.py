"""Every key, flag and command that a message names exists."""

import ast
import inspect
import re
import sys
from functools import cache
from pathlib import Path
from typing import get_args

import pandapower as pp
import pytest
import typer
from pydantic import BaseModel

import gridclear
from cases.mechanisms import MECHANISMS, find_mechanism
from cases.tables import Column
from gridclear.cli.commands import app

ROOT = Path(__file__).parent.parent
PACKAGES = ("gridclear", "cases", "markets", "netsim", "validation")
FILE_TYPES = ("csv", "json", "toml", "html", "xlsx", "parquet", "md", "m", "py", "dss", "nc")
# A placeholder, and a field of another program's files.
NOT_OURS = {"[section]", "mpc.dcline", "mpc.bus", "mpc.branch", "mpc.gen", "day.month.year"}
# The code that starts the process of OpenDSS.
NOT_OURS |= {"sys.path", "sys.stdin.buffer", "netsim.opendss.child"}
# An attribute of what the user's own mechanism is handed.
NOT_OURS |= {"community.demand_mw"}
# These list the names that OpenDSS knows.
OF_OPENDSS = {ROOT / "cases/feeders/opendss" / name for name in ("classes.py", "commands.py")}
# Stands for a value that is put into a message. A name that touches one is incomplete, and is passed over.
GAP = "§"
NAME = rf"(?<![\w.{GAP}/\\-])[a-z][a-z0-9_]*(?:\.[a-z][a-z0-9_]*)*(?![\w{GAP}(]|\.[\w{GAP}])"


@cache
def trees():
    files = (file for package in PACKAGES for file in sorted((ROOT / package).rglob("*.py")))
    return {str(file.relative_to(ROOT)): ast.parse(file.read_text("utf-8")) for file in files if file not in OF_OPENDSS}


def texts(node):
    """Line and text of each string but the docstrings and the annotations of arguments."""
    if isinstance(node, ast.JoinedStr):
        yield node.lineno, "".join(part.value if isinstance(part, ast.Constant) else GAP for part in node.values)
        for part in node.values:
            yield from () if isinstance(part, ast.Constant) else texts(part.value)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    elif not (isinstance(node, ast.arg) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def keys_of(section, prefix=""):
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from keys_of(kind, f"{prefix}{name}.")


@cache
def case_keys():
    return {key for name in MECHANISMS for key in keys_of(find_mechanism(name).keys)}


@cache
def flags():
    group = typer.main.get_command(app)
    return {
        name: {"--help", *(flag for option in command.params for flag in (*option.opts, *option.secondary_opts))}
        for name, command in {"": group, **group.commands}.items()
    }


@cache
def network_columns():
    tables = {name: table for name, table in pp.create_empty_network().items() if hasattr(table, "columns")}
    return {*tables, *(f"{name}.{column}" for name, table in tables.items() for column in table)}


@cache
def plain_names():
    """Keys, keywords and pandapower's columns; and our columns and figures, each of which is a string of its own."""
    public = [getattr(gridclear, name) for name in gridclear.__all__]
    keywords = {name for each in public if inspect.isfunction(each) for name in inspect.signature(each).parameters}
    whole = {text for tree in trees().values() for _, text in texts(tree) if text.isidentifier()}
    keys = {key.rpartition(".")[2] for key in case_keys() | network_columns()}
    readers = [module for name, module in sys.modules.items() if name.startswith("cases.")]
    groups = [group for module in readers for group in vars(module).values() if isinstance(group, tuple)]
    columns = {column.name for group in groups for column in group if isinstance(column, Column)}
    return keys | keywords | whole | columns | {*gridclear.__all__, *dir(gridclear.Result)}


def unknown_in(text):
    sections = {key.partition(".")[0] for key in case_keys() if "." in key}
    if " " not in text.strip():
        # By itself, such a string is the place of a fault or a key to change.
        is_key = re.fullmatch(NAME, text) and text.partition(".")[0] in sections
        if not (is_key or text.startswith("--")):
            return
    command = None
    for quoted, word, flag in re.findall(r"(`|^|: +)gridclear ([a-z]+)|(?<![\w-])(--[a-z][a-z-]*)(?![\w:§-])", text):
        if word and (quoted == "`" or word in flags()):
            command = word
            yield from [f"gridclear {word}"] * (word not in flags())
        elif flag and flag not in flags().get(command, set().union(*flags().values())):
            yield flag
    yield from (f"[{name}]" for name in re.findall(r"(?<!\S)\[([a-z_]+)\](?!\w)", text) if name not in case_keys())
    for name in re.findall(NAME, text):
        if "." in name:
            known = name in case_keys() | network_columns() or name.rpartition(".")[2] in FILE_TYPES
            known |= name.removeprefix("gridclear.") in gridclear.__all__
        else:
            known = "_" not in name or name in plain_names()
        if not known:
            yield name


def test_messages_name_only_what_exists():
    found = [
        f"{file}:{line}: {name}"
        for file, tree in trees().items()
        for line, text in texts(tree)
        for name in unknown_in(text)
        if name not in NOT_OURS
    ]
    assert found == []


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("change lease.smoothing_weight or the prices", "change storage.smoothing_weight or the prices"),
        ("solver.time_limit", "solver.time_limit_s"),
        ("Raise most_rounds_tried, or stop", "Raise max_rounds, or stop"),
        ("add [tariffs] to the case", "add [tariff] to the case"),
        ("try another --optimiser", "try another --solver"),
        ("`gridclear regions` shows it", "`gridclear region` shows it"),
        ("try `gridclear run --rule equal`", "try `gridclear envelopes --rule equal`"),
    ],
)
def test_a_wrong_name_is_found(wrong, right):
    assert (len(list(unknown_in(wrong))), list(unknown_in(right))) == (1, [])
