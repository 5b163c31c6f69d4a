"""Data files, overrides and encodings."""

import json
from dataclasses import asdict

import numpy as np
import pytest

from dae2sco.errors import InputError, InputWarning
from dae2sco.language import Sources, load, reload
from dae2sco.language.text import read_text

MODEL = """set Bus
set Line in Bus * Bus = {(1, 2)}
param load[Bus]
const cost[Bus] = 7
const B[Line] = 1
const k = 2
const twice = 2 * k
"""
TABLE = "bus,load,cost\n1,0.5,3\n2,-1.25,4\n"


@pytest.fixture
def read(tmp_path):
    def loaded(*files, overrides=None, text=MODEL):
        (tmp_path / "m.dae").write_text(text, encoding="utf-8")
        paths = [tmp_path / f"d{k}.{'json' if content[0] in '{[' else 'csv'}" for k, content in enumerate(files)]
        for path, content in zip(paths, files, strict=True):
            path.write_text(content, encoding="utf-8")
        return load(tmp_path / "m.dae", paths, overrides)

    return loaded


def numbers(model):
    return {name: item.values.tolist() for name, item in model.declarations.items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    text = 'state é "€ per °C"\nder(é) = -é\n'
    (tmp_path / "m.dae").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "m.dae") == text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("a,b\n½,1\n€,2\n", "utf-8"),
        ("Łódź;ÅÄÖ;x′\n1;2;3\n", "utf-8"),
        ("é;ÉTÉ;ÉTÉ\n1;2;3\n", "cp1252"),
        ("a,b\n§,1\n£,2\n", "cp1252"),
        pytest.param("1,2,3\n" * 100_000 + "Malmö\n", "cp1252", id="late"),
        ("k\n4\n", "utf-32"),
        ("", "utf-8"),
    ],
)
def test_a_few_letters_are_enough_to_tell_the_encoding(tmp_path, text, encoding):
    (tmp_path / "d.csv").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "d.csv") == text


def test_a_file_from_dos_opens(tmp_path):
    (tmp_path / "m.dae").write_bytes("state x # Müller\r\n\x1a".encode("cp437"))
    assert read_text(tmp_path / "m.dae") == "state x # M\ufffdller\n"


def test_unreadable_files(tmp_path):
    (tmp_path / "book.xlsx").write_bytes(b"PK\3\4\0" + bytes(range(1, 200)))
    for name, cause in {"": "folder", "book.xls": "did you mean 'book.xlsx'", "book.xlsx": "not a text"}.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)
    with pytest.raises(InputError, match="larger than"):
        read_text(tmp_path / "book.xlsx", limit=100)


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        "bus;load;cost\n1;0,5;3\n2;−1,25;4\n",
        "sep=|\nbus|load|cost\n1|0.5|3\n2|-1.25|4\n",
        "Loads, winter 2020\n\nbus\tload\tcost\t\n1\t0.5\t3\t\n\t\t\t\n2\t-1.25\t4\t\n",
        'Loads,,\n"bus", "load", "cost"\n# north\n1.0,"0,5",3\n2.0,"-1,25",4',
        '{"Bus": [1, 2], "load": [0.5, -1.25], "cost": {"2": 4, " 1": 3}, "B": {"1, 2": 1}}',
        '{"Bus": ["1", "2"], "load": [0.5, −1.25], "cost": [3, 4], "B": {"1": {"2": 1}}}',
    ],
)
def test_spellings_of_the_same_data(read, content):
    model = read(content)
    assert model.sets["Bus"].members == ((1,), (2,))
    assert numbers(model) == {"load": [0.5, -1.25], "cost": [3, 4], "B": [1], "k": [2], "twice": [4]}


def test_later_supplies_win_and_reload_needs_no_files(read, tmp_path):
    (tmp_path / "own.json").write_text('{"Bus": [2, 1], "k": 9, "cost": {"1": 8}}')
    overrides = {"load[2]": "pi/2", "B[1,2]": 3}
    model = read("bus,load\n1,5\n2,6\n", "k\n4\n", overrides=overrides, text=MODEL + 'data "own.json"')
    assert numbers(model) == {"load": [np.pi / 2, 5], "cost": [7, 8], "B": [3], "k": [4], "twice": [8]}
    (tmp_path / "own.json").unlink()
    again = reload(Sources(**json.loads(json.dumps(asdict(model.sources)))))
    assert (numbers(again), asdict(again.sources)) == (numbers(model), asdict(model.sources))
    assert model.sources.filename == "m.dae"


@pytest.mark.parametrize("value", ["[0, 1.5]", [0, 1.5], np.array([0, 1.5]), {1: 0, "2": 1.5}, '{"1": 0, "2": 1.5}'])
def test_override_forms(read, value):
    assert numbers(read(TABLE, overrides={"load": value}))["load"] == [0, 1.5]


@pytest.mark.parametrize("cell", ["1,500.25", "1.500,25", "1 500,25"])
def test_thousands_before_a_decimal_mark(read, cell):
    assert numbers(read(f"bus;load\n1;{cell}\n2;3\n"))["load"] == [1500.25, 3]


def test_scalars_as_name_and_value(read):
    assert numbers(read(TABLE, "name,value\nk,5\n"))["twice"] == [10]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"Bus": [1, 2],\n "laod": 1}', r"(?s)json:2:2: .*did you mean 'load'"),
        ('{"Bus": [1, 2],\n "load": [1, NaN]}', r"json:2:14: load\[2\] is NaN"),
        ('{"Bus": [1, 2], "load": [1, "2"]}', 'the text "2"'),
        ('{"Bus": [1, 2], "load": [1, true]}', "is true"),
        ('{"Bus": [1, 2], "load": 1e999}', "not a finite"),
        ('{"Bus": [1, 2], "load": {"1": 1}}', r"no value for load\[2\]"),
        ('{"Bus": [1, 2], "load": {"3": 1}}', r"json:1:26: there is no load\[3\]"),
        ('{"Bus": [1, 2], "k": 1,\n"k": 2}', r'json:2:1: the key "k" appears twice'),
        ('{"Bus": [1, 2, 1]}', "has 1 twice"),
        ('{"Bus": [1, 2],}', "json:1:1[56]: this is not valid JSON"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ("bus,load\n1,\n2,3\n", r"no value for load\[1\]"),
        ("bus,load,cost\n1,2,\n2,3,4\n", r"csv:2:1: no value for cost\[1\]"),
        ("bus,load\n1,2\n1,3\n", "csv:3:1: '1' already has a row"),
        ("bus;load\n1;1,250\n2;3\n", "could mean 1.250 or 1250"),
        ("bus;load\n1;1.250\n2;0,5\n", "could mean 1.250 or 1250"),
        ("bus,load\n1,0,5\n2,3\n", "csv:2:1: this row has 3 cells"),
        ("bus,load\n1,2 MW\n", "csv:2:3: '2 MW'"),
        ("bus,load,cots\n1,2,3\n", "did you mean 'cost'"),
        ("bus,laod,cost\n1,2,3\n2,3,4\n", "did you mean 'load'"),
    ],
)
def test_bad_data(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"lod": 1}, "did you mean 'load'"),
        ({"k": "0,5"}, "unexpected ','"),
        ({"k": "9^9^9^9"}, "infinite"),
        ({"k[1]": 1}, "scalar"),
        ({"load[7]": 1}, r"no load\[7\]"),
        ({"load": "[1]"}, "2 elements"),
        ({"Bus": [1]}, "cannot be given"),
    ],
)
def test_bad_overrides(read, overrides, message):
    with pytest.raises(InputError, match=message):
        read(TABLE, overrides=overrides)


@pytest.mark.parametrize(
    "table",
    [
        "BUS,Load,COST\n1,0.5,3\n2,-1.25,4\n",
        "bus,load,remarks,cost\n1,0.5,new,3\n2,-1.25,,4\n",
        "bus,load,cost,owner\n1,0.5,3,town\n2,-1.25,4,town\n",
        "load,cost,Bus\n0.5,3,1\n-1.25,4,2\n",
    ],
)
def test_a_table_as_people_lay_it_out_gives_the_same_data(read, table):
    assert read(table).sources.data == read(TABLE).sources.data


def test_a_row_of_totals_is_left_out_and_named(read):
    with pytest.warns(InputWarning, match=r"d0.csv:4:1: this row holds totals"):
        assert read(TABLE + "Total,-0.75,7\n").sources.data == read(TABLE).sources.data


def test_a_table_with_no_rows_that_leaves_no_variables_is_refused(read):
    with pytest.raises(InputError, match="'p' has no elements"):
        read("bus,load\n", text="set Bus\nparam load[Bus]\ndecision p[Bus]\n")


def test_a_code_page_that_is_guessed_gets_a_warning(tmp_path):
    (tmp_path / "m.dae").write_text("set Bus\nparam load[Bus]\n")
    (tmp_path / "d.csv").write_bytes("bus,load\nMalmö,1\n".encode("cp1252"))
    with pytest.warns(InputWarning, match="Windows-1252 is a guess, which reads 'Malmö'"):
        load(tmp_path / "m.dae", [tmp_path / "d.csv"])
