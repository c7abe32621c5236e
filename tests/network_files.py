"""Writing a network in the forms that gridclear reads, with no help from its readers."""

import json

import openpyxl
import pandas as pd

OLD_VERSIONS = {
    "2.14": {"version": "2.14.11", "format_version": "2.14.0"},
    "3.1": {"version": "3.1.2", "format_version": "3.0.0"},
}


def _cells(table):
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def write_workbook(path, tables, settings=None):
    """`tables` maps a sheet's name to a DataFrame, or to what makes one."""
    book = openpyxl.Workbook(write_only=True)
    for name, columns in (tables | ({"parameters": [settings]} if settings else {})).items():
        table, sheet = pd.DataFrame(columns), book.create_sheet(name)
        sheet.append([None, *table.columns])
        for label, row in zip(table.index.tolist(), _cells(table), strict=True):
            sheet.append([label, *row])
    book.save(path)
    return path


def write_json(path, tables, settings=None):
    content = dict(settings or {})
    for name, columns in tables.items():
        table = pd.DataFrame(columns)
        split = {"columns": list(table.columns), "index": table.index.tolist(), "data": _cells(table)}
        content[name] = {"_module": "pandas", "_class": "DataFrame", "_object": json.dumps(split), "orient": "split"}
    path.write_text(json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content}))
    return path


def matpower_bus(number, kind=1, p_mw=0, q_mvar=0, kv=33, gs=0, bs=0, angle=0):
    return [number, kind, p_mw, q_mvar, gs, bs, 1, 1, angle, kv, 1, 1.1, 0.9]


def matpower_gen(bus, p_mw=0, q_mvar=0, vm_pu=1, status=1):
    return [bus, p_mw, q_mvar, 99, -99, vm_pu, 10, status, 99, 0, *[0] * 11]


def matpower_branch(start, end, r, x, b=0, rating=0, ratio=0, shift=0, status=1):
    return [start, end, r, x, b, rating, 0, 0, ratio, shift, status, -360, 360]


def matpower_text(case, cell_gap=" ", row_end=";\n"):
    lines = ["function mpc = made", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for name in ("bus", "gen", "branch"):
        rows = (cell_gap.join(str(value).replace("nan", "NaN") for value in row) for row in case[name])
        lines.append(f"mpc.{name} = [\n{row_end.join(rows)}\n];")
    return "\n".join(lines) + "\n"
