"""The small part of MATLAB that MATPOWER cases use. Any other statement is refused, as it might change units."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from netsim.errors import Fault, InputError

COLUMNS = {
    "bus": ["BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN"],
    "gen": ["GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS"],
    "branch": ["F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS"],
}
BUS_TYPES = ["PQ", "PV", "REF", "NONE"]
INDEX_FUNCTIONS = {
    "idx_bus": [*BUS_TYPES, *COLUMNS["bus"]],
    "idx_brch": COLUMNS["branch"],
    "idx_gen": COLUMNS["gen"],
}
FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "acos")
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
TOKEN = re.compile(r"""(?<![\w)\].])'(?:[^'\n]|'')*'|"[^"\n]*"|[%#].*|\.\.\..*\n|[][{}();\n]|[^][{}();\n%#'".]+|.""")
BLOCK_COMMENT_MARKS = {"%{": 1, "#{": 1, "%}": -1, "#}": -1}
QUOTED = re.compile(r"""'((?:[^']|'')*)'|"([^"]*)\"""")
LONGEST_EXPRESSION = 500


def run_case_file(text: str, source: str) -> dict[str, Any]:
    """The fields of `mpc` once every statement has been applied."""
    script = _Script()
    for line, statement in _statements(_without_block_comments(text, source)):
        try:
            script.run(statement)
        except (ValueError, TypeError, LookupError, ArithmeticError, SyntaxError, RecursionError) as error:
            shown = " ".join(statement[:80].split())
            cause = f"cannot apply `{shown}` ({error}); write the case out as plain numbers with MATPOWER's savecase"
            raise InputError([Fault(source, f"line {line}", cause)]) from error
    return script.fields


def _without_block_comments(text: str, source: str) -> str:
    """Their lines are left empty. A mark counts only on a line of its own, and blocks nest."""
    lines = text.split("\n")
    opened: list[int] = []
    for number, line in enumerate(lines):
        mark = BLOCK_COMMENT_MARKS.get(line.strip(), 0)
        if mark > 0:
            opened.append(number)
        if opened:
            lines[number] = ""
            if mark < 0:
                opened.pop()
    if opened:
        raise InputError([Fault(source, f"line {opened[0] + 1}", "this block comment is never closed")])
    return "\n".join(lines)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line it starts on."""
    parts: list[str] = []
    depth, line, start = 0, 1, 1
    for match in TOKEN.finditer(f"{text}\n"):
        token = match[0]
        line += token.endswith("\n")
        depth += (token in "[{(") - (token in "]})")
        if depth == 0 and token in ";\n":
            if statement := "".join(parts).strip():
                yield start, statement
            parts, start = [], line
        elif token[0] not in "%#":
            parts.append(" " if token.startswith("...") else token)
    if parts:
        yield start, "".join(parts).strip()


class _Script:
    def __init__(self) -> None:
        self.case = "mpc"
        self.fields: dict[str, Any] = {}
        self.variables: dict[str, float] = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan}
        self.started = self.ended = False

    def run(self, statement: str) -> None:
        target, _, value = (part.strip() for part in statement.partition("="))
        heading = re.fullmatch(r"function\s+\[?(\w+)\]?", target)
        if statement in ("end", "endfunction", "return"):
            self.ended = True
        elif self.ended:
            raise ValueError("it stands after the end of the function")
        elif heading and not self.started:
            self.case = heading[1]
        elif statement == "define_constants":
            self._define([name for names in INDEX_FUNCTIONS.values() for name in names])
        elif value in INDEX_FUNCTIONS:
            self._bind_columns(re.findall(r"\w+", target), INDEX_FUNCTIONS[value])
        else:
            self._assign(target, value)
        self.started = True

    def _define(self, names: list[str]) -> None:
        for columns in (BUS_TYPES, *COLUMNS.values()):
            self.variables |= {name: number for number, name in enumerate(columns, 1) if name in names}

    def _bind_columns(self, names: list[str], standard: list[str]) -> None:
        if any(name != expected for name, expected in zip(names, standard, strict=False)):
            raise ValueError("the column names are not in MATPOWER's order")
        self._define(names)

    def _assign(self, target: str, value: str) -> None:
        if field := re.fullmatch(rf"{self.case}\.([\w.]+)", target):
            self.fields[field[1]] = self._literal(value)
        elif re.fullmatch(r"[A-Za-z]\w*", target) and target != self.case and value:
            self.variables[target] = self._scalar(value)
        elif re.fullmatch(rf"{self.case}\.\w+\s*\(.*\)", target, re.DOTALL) and value:
            matrix, place = self._selection(_parse(target))
            result = self._evaluate(_parse(value))
            if np.ndim(result) and np.shape(result) != matrix[place].shape:
                raise ValueError("the two sides differ in size")
            matrix[place] = result
        else:
            raise ValueError("it is not a recognised statement")

    def _literal(self, value: str) -> Any:
        if value[:1] + value[-1:] == "{}" or QUOTED.fullmatch(value):
            return [(single or double).replace("''", "'") for single, double in QUOTED.findall(value)]
        if value[:1] + value[-1:] != "[]":
            return self._scalar(value)
        rows = [cells for row in re.split(r"[;\n]", value[1:-1]) if (cells := row.replace(",", " ").split())]
        for number, cells in enumerate(rows, 1):
            if len(cells) != len(rows[0]):
                raise ValueError(f"row {number} has {len(cells)} values and the first has {len(rows[0])}")
        return np.array([[self._scalar(cell) for cell in cells] for cells in rows], float)

    def _scalar(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            return float(np.asarray(self._evaluate(_parse(text))).item())

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name) if name in self.variables:
                return self.variables[name]
            case ast.Attribute(value=ast.Name(id=self.case), attr=field) if isinstance(self.fields.get(field), float):
                return self.fields[field]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self._evaluate(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return _apply(op, self._evaluate(left), self._evaluate(right))
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in FUNCTIONS:
                return FUNCTIONS[name](np.asarray(self._evaluate(argument)).item())
            case ast.Call(func=ast.Attribute()):
                matrix, place = self._selection(node)
                return matrix[place].item() if matrix[place].size == 1 else matrix[place]
        raise ValueError(f"{ast.unparse(node)} is not recognised")

    def _selection(self, node: ast.expr) -> tuple[np.ndarray, Any]:
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id=self.case), attr=field), args=[rows, columns]):
                matrix = self.fields.get(field)
                if isinstance(matrix, np.ndarray):
                    return matrix, np.ix_(self._indices(rows, matrix.shape[0]), self._indices(columns, matrix.shape[1]))
        raise ValueError(f"{ast.unparse(node)} is not recognised")

    def _indices(self, node: ast.expr, count: int) -> list[int]:
        if isinstance(node, ast.Constant) and node.value is Ellipsis:
            return list(range(count))
        numbers = [self._evaluate(item) for item in (node.elts if isinstance(node, ast.List) else [node])]
        if any(number % 1 or not 1 <= number <= count for number in numbers):
            raise ValueError("an index is outside the table")
        return [int(number) - 1 for number in numbers]


def _apply(op: ast.operator, left: Any, right: Any) -> Any:
    if np.ndim(right) and (np.ndim(left) or not isinstance(op, ast.Mult)):
        raise ValueError("a table can only be combined with a single number")
    with np.errstate(all="raise"):
        return OPERATORS[type(op)](left, right)


def _parse(text: str) -> ast.expr:
    """A MATLAB expression as a Python syntax tree, which is walked and never executed."""
    # MATLAB groups a^b^c from the left and Python from the right.
    if len(text) > LONGEST_EXPRESSION or re.search(r"\^[-+\w.\s]+(\(.*\)[.\s]*)?\^|\^\(.*\)[.\s]*\^|\*\*", text):
        raise ValueError("the expression is too involved")
    text = re.sub(r"\[([\w\s,]*)\]", lambda inner: f"[{','.join(inner[1].replace(',', ' ').split())}]", text)
    text = re.sub(r"(?<=\D)\.([*/^])", r"\1", text).replace("^", "**").replace(":", "...")
    return ast.parse(text, mode="eval").body
