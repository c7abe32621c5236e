import io
import pickle
import re
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cases import size_limits
from cases.tables import Column, protect_text, read_table, read_text, unprotect_text
from tests.cases.reading import feeder33, refusal, saved

COLUMNS = (
    Column("name", "text", unique=True),
    Column("bus", "bus"),
    Column("demand_mw", "number", minimum=0, maximum=10),
    Column("flexible", "flag", default=False),
)
HEADER, BODY = "name,bus,demand_mw,flexible\n", "Café Nord,5,0.25,yes\nFarm,18,1.5,no\n"
PLAIN = HEADER + BODY
EXPECTED = {"name": ["Café Nord", "Farm"], "bus": [5, 18], "demand_mw": [0.25, 1.5], "flexible": [True, False]}


def read(source):
    return read_table(source, COLUMNS, "prosumers", feeder=feeder33())


SAME_TABLE = {
    "windows line ends": PLAIN.replace("\n", "\r\n"),
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "stated separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "spaces after commas": PLAIN.replace(",", ", "),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "header in words": "Name, BUS ,Demand (MW),Flexible\n" + BODY,
    "title": 'Our "pilot" street, version 2\n"Draft" only\nName,Ana\n\n' + PLAIN,
    "blank rows": HEADER + "\n,,,\n" + BODY.replace("\n", "\n  \n"),
    "footnote": PLAIN + "\nSource: the 2026 survey\n",
    "header repeated": HEADER + BODY.replace("\nFarm", f"\n{HEADER}Farm"),
    "row of units": "name,bus,demand,flexible\n,,kW,\nCafé Nord,5,250,1\nFarm,18,1500,0\n",
    "thousands marks": "name;bus;demand_kw;flexible\nCafé Nord;5;250,0;WAHR\nFarm;18;1.500;FALSCH\n",
    "space after a quote": PLAIN.replace("Farm", '"Farm" '),
    "decomposed accent": unicodedata.normalize("NFD", PLAIN),
    "no-break space": PLAIN.replace(" ", "\u00a0"),
    "saved index": pd.DataFrame(EXPECTED).to_csv(),
    "index saved twice": pd.DataFrame(EXPECTED).reset_index().to_csv(),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_a_table_saved_another_way_reads_the_same(tmp_path, form):
    assert read(saved(tmp_path, SAME_TABLE[form])).frame.to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((encoding, "Café Müller") for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *((encoding, "Café Müller") for encoding in ("cp1252", "cp850", "mac_roman")),
        *(("cp1252", name) for name in ("Consumo año", "£", "Château d'eau", "Price (£/MWh)")),
        ("cp1250", "Łąka Wałbrzych"),
        ("cp1251", "Ферма Иванова"),
        ("cp932", "さくら発電所"),
        ("gbk", "阳光小区"),
        ("cp949", "태양광 발전소"),
    ],
)
def test_names_survive_their_encoding(tmp_path, encoding, name):
    table = read(saved(tmp_path, PLAIN.replace("Café Nord", name), encoding=encoding))
    assert table.frame.name[0] == name
    assert any("not UTF-8" in note for note in table.notes) != encoding.startswith("utf")


def test_a_name_that_fits_two_code_pages_is_read_in_the_one_that_the_note_names(tmp_path):
    table = read(saved(tmp_path, PLAIN.replace("Café Nord", "España"), encoding="cp1252"))
    (guess,) = re.findall(r"read as (\w+); if names look wrong", " ".join(table.notes))
    assert table.frame.name[0] == "España".encode("cp1252").decode(guess)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("utf-8", "Süd"), ("utf-32", "Süd"), ("cp1252", "Bäckerei Müller"), ("cp1251", "Ферма Иванова")],
)
def test_one_name_far_down_a_long_file_survives(tmp_path, encoding, name):
    text = HEADER + "Farm,18,1.5,no\n" * 30_000 + f"{name},5,0.25,yes\n"
    assert read_text(saved(tmp_path, text, encoding=encoding)) == text


@pytest.mark.parametrize("text", ["BM Unit,bus\n", "BM Unit,Price (£/MWh)\n", "a,b\n1,2\n\x1a", "a\x0cb", ""])
def test_text_that_looks_binary_is_still_read(tmp_path, text):
    assert read_text(saved(tmp_path, text)) == text


def test_a_stray_byte_in_utf8_is_warned_of(tmp_path):
    table = read(saved(tmp_path, (PLAIN + "Müllerstraße ").encode() + b"\xe9,6,1,no\n"))
    assert table.frame.bus.tolist() == [5, 18, 6]
    assert "not UTF-8" in table.notes[0]


def test_tables_in_memory_read_the_same():
    frame = pd.DataFrame(EXPECTED)
    for source in (frame, frame.set_index("name"), frame.to_dict("records"), EXPECTED):
        assert read(source).frame.to_dict("list") == EXPECTED
    assert "differ in length" in refusal(read, {"name": ["a"], "bus": []})
    assert "give a file name" in refusal(read, 5)


def test_the_right_worksheet_is_found_wherever_the_table_starts(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["a pilot"]}).to_excel(book, sheet_name="Read me")
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="Data", startrow=3, startcol=2)
    table = read(path)
    assert table.frame.to_dict("list") == EXPECTED
    assert "only the sheet Data" in table.notes[0]
    with pd.ExcelWriter(path, mode="a", engine="openpyxl") as book:
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="Copy")
    assert "Data, Copy could each be the table" in refusal(read, path)


def test_a_formula_reads_as_its_saved_result_or_not_at_all(tmp_path):
    book, bare, calculated = openpyxl.Workbook(), tmp_path / "bare.xlsx", tmp_path / "calculated.xlsx"
    book.active.append(["name", "bus", "demand_mw"])
    book.active.append(["Farm", 5, "=1/4"])
    book.save(bare)
    assert "row 2, column demand_mw: 'a formula with no saved result'" in refusal(read, bare)
    with zipfile.ZipFile(bare) as source, zipfile.ZipFile(calculated, "w") as target:
        for name in source.namelist():
            target.writestr(
                name,
                source.read(name)
                .replace(b"<v></v>", b"<v/>")
                .replace(b"<v />", b"<v/>")
                .replace(b"<v/>", b"<v>0.25</v>"),
            )
    assert read(calculated).frame.demand_mw[0] == 0.25


def test_typed_numbers_do_not_settle_a_comma_in_text():
    assert "1,250 could mean" in refusal(read, {"name": ["a", "b"], "bus": [5, 6], "demand_kw": ["1,250", 0.5]})


@pytest.mark.parametrize(
    ("text", "value"),
    [("\u22121.5", -1.5), ("(1.5)", -1.5), ("1,5-", -1.5), ("1 234,5", 1234.5), ("1'234.5", 1234.5), ("1,5E3", 1500)],
)
def test_spellings_of_a_number(text, value):
    assert read_table({"price": [text]}, [Column("price", "number")], "prices").frame.price[0] == value


@pytest.mark.parametrize("seed", range(5))
def test_random_numbers_read_back_in_any_style(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = np.append((rng.normal(size=50) * 10.0 ** rng.integers(-2, 7, 50)).round(3), 0.5)
    for group, decimal in (("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")):
        texts = [f"{value:,.3f}".removesuffix(".000").translate({44: group, 46: decimal}) for value in values]
        path = saved(tmp_path, "name;price\n" + "".join(f"x;{text}\n" for text in texts))
        assert list(read_table(path, [Column("price", "number")], "prices").frame.price) == list(values)


FAULTS = {
    "row 2, column demand_kw: 1.250 could mean": "name;bus;demand_kw\na;5;1.250\n",
    "column demand: the column has no unit": "name,bus,demand\na,5,1\n",
    "the unit does not fit": "name,bus,demand_kwh\na,5,1\n",
    "did you mean flexible": "name,bus,demand_mw,flexibel\na,5,1,1\n",
    "while flexible is absent": "name,bus,demand_mw,zzz\na,5,1,1\n",
    "gives demand_mw again": "name,bus,demand_mw,demand_kw\na,5,1,1\n",
    "the column bus is missing": "name,demand_mw\na,1\n",
    "contradicts the header": "name,bus,demand_mw\n,,kW\na,5,1\n",
    "row 2: more cells than the header": "name,bus,demand_mw\na,5,0,25\n",
    "values but no header": "name,bus,demand_mw,\na,5,0,25\n",
    "row 2: a quotation mark is never closed": 'name,bus,demand_mw\n"a,5,1\nb,6,1\n',
    "row 4: this looks like a row of totals": PLAIN + "Total,5,1.75,no\n",
    "row 1: this looks like data": "x,7,1,1\n" + PLAIN,
    "row 4, column name: 'Farm' is already in row 3": PLAIN + "Farm,6,1,no\n",
    "row 4, column bus: the cell is empty": PLAIN + "Mill house\n",
    "must be at least 0": "name,bus,demand_mw\na,5,-1\n",
    "must be at most 10": "name,bus,demand_mw\na,5,11\n",
    "'inf' is not a finite number": "name,bus,demand_mw\na,5,inf\n",
    "neither yes nor no": HEADER + "a,5,1,maybe\n",
    "has no rows": HEADER,
    "is empty": "",
    "not text in a known encoding": b"name,bus,demand_mw\na\0,5,1\n",
    "a pickle can run code": pickle.dumps(EXPECTED),
    "old .xls workbook": b"\xd0\xcf\x11\xe0" + bytes(100),
    "not a readable .xlsx": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_with_its_file(tmp_path, message):
    path = saved(tmp_path, FAULTS[message])
    error = refusal(read, path)
    assert message in error
    assert str(path) in error


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    assert "no such file" in refusal(read, tmp_path / "absent.csv")
    assert "not a file" in refusal(read_text, tmp_path)


def test_a_rare_fault_is_not_hidden_by_a_common_one():
    buses = [99] * 50 + [77]
    assert "no bus '77'" in refusal(read, {"name": range(51), "bus": buses, "demand_mw": [1] * 51})


@pytest.mark.parametrize(
    ("limit", "suffix"),
    [
        ("MOST_TABLE_BYTES", "csv"),
        ("MOST_COLUMNS", "csv"),
        ("MOST_CELLS", "csv"),
        ("MOST_UNPACKED_BYTES", "xlsx"),
        ("MOST_WORKBOOK_CELLS", "xlsx"),
    ],
)
def test_size_limits(tmp_path, monkeypatch, limit, suffix):
    feeder33()
    book = io.BytesIO()
    pd.DataFrame(EXPECTED).to_excel(book, engine="openpyxl")
    path = saved(tmp_path, PLAIN if suffix == "csv" else book.getvalue(), f"table.{suffix}")
    monkeypatch.setattr(size_limits, limit, 3)
    assert "over the limit of 3" in refusal(read, path)


def test_an_oversized_document_is_refused_unread(tmp_path):
    with (tmp_path / "case.toml").open("wb") as file:
        file.truncate(size_limits.MOST_DOCUMENT_BYTES + 1)
    assert "bytes is over the limit" in refusal(read_text, tmp_path / "case.toml")


@pytest.mark.parametrize("text", ["=1+1", "+49", "-x", "@home", "'=quoted", "'plain", "plain"])
def test_protected_text_is_no_formula_and_comes_back(text):
    assert protect_text(text)[0] not in "=+-@"
    assert unprotect_text(protect_text(text)) == text
