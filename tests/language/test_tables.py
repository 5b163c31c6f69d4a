"""Tables that could be misread give their right values, or a refusal that names the line and the cause."""

from pathlib import Path

import pytest
from support import EXAMPLES

from dae2sco.errors import InputError, InputWarning
from dae2sco.language import load, rows
from dae2sco.language.tables import read_table

FILES = Path(__file__).with_name("files")
PLANTS = FILES / "plants.dae"
TWO = "plant,cost,cap\nNorth,12,1200\nEast,20,1800\n"
NOTED = "plant,cost,cap,note\nNorth,12,1200,gas\n"


def capacities(model):
    cap = model.declarations["cap"]
    return dict(zip(cap.domain.keys, cap.values.tolist(), strict=True))


@pytest.fixture
def read(tmp_path):
    def call(table, model=PLANTS):
        (tmp_path / "d.csv").write_text(table, encoding="utf-8")
        return capacities(load(model, [tmp_path / "d.csv"]))

    return call


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("plants_hash.csv", {"North": 1250.5, "East": 1800, "#2 South": 1500}),
        ("plants_hash_header.csv", {"1": 1250.5, "2": 1800, "3": 1500}),
    ],
)
def test_a_row_or_a_header_may_start_with_a_hash(name, expected):
    assert capacities(load(PLANTS, [FILES / name])) == expected


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (EXAMPLES / "three_bus.dae", "loads_open_quote.csv", "2:5: this quotation mark is not closed"),
        (PLANTS, "plants_ditto.csv", "3:17: this quotation mark is not closed"),
        (PLANTS, "plants_thousands_note.csv", "4:9: '1,500' could be one number or two cells"),
        (PLANTS, "plants_total_capacity.csv", "4:1: this row has the name of a total"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(model, name, message):
    with pytest.raises(InputError, match=f"{name}:{message}"):
        load(model, [FILES / name])


@pytest.mark.parametrize(
    "table",
    [
        NOTED + 'East,20,1800,"rebuilt, in part\n# see the ""log""\n1990"\n',
        NOTED + 'East,20,1800,a 12" pipe\n',
        NOTED + 'East,20,1800,"the last line\n',
        NOTED + "East,20.0,1800,1990\n",
        TWO + '# South,5,1500\n##West,1,2\n#a "remark\n',
        "# " + TWO,
        f"```csv\n{TWO}```\n",
        "# each plant, cost, cap\n" + TWO,
        "#;cost;cap\nNorth;12;1200\nEast;20;1800\n",
    ],
)
def test_remarks_and_comments_change_nothing(read, table):
    assert read(table) == {"North": 1200, "East": 1800}


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("plant;cost;cap\n#1;2;3\n#2;4;5\n", {"#1": 3, "#2": 5}),
        ('plant,cost,cap\n1,2,3\n"#2",4,5\n', {"1": 3, "#2": 5}),
        (TWO + "All Saints,5,3000\n", {"North": 1200, "East": 1800, "All Saints": 3000}),
        (TWO + "Summit,5,3000\n", {"North": 1200, "East": 1800, "Summit": 3000}),
    ],
)
def test_unusual_names_are_members(read, table, expected):
    assert read(table) == expected


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('plant,note,cost,cap\nNorth,",12,1200\nEast,",20,1800\n', "2:7: this quotation mark"),
        (NOTED + 'East,20,1800,"old\nSouth,5,1500,a 12" pipe\n', "3:14: this quotation mark"),
        ('"Plants\n' + TWO, "1:1: this quotation mark"),
        ('Plant\n"North\nEast\n', "2:1: this index goes on over several lines"),
        (TWO + "#South,5,1500\n", "4:1: this line could be a comment, or a row"),
        ("plant,cost,cap\n1,2,3\n#2,4,5\n", "3:1: this line could be a comment, or a row"),
        (NOTED + "East,1,020,1800\n", "3:6: '1,020' could be"),
        (NOTED + "East,20,1,800.5,\n", "3:9: '1,800.5' could be"),
        (NOTED + "East,20,5,1800\n", "3:6: '20,5' could be"),
        (TWO + "South,1,500,,\n", "4:7: '1,500' could be"),
        (TWO + "Total,31,2900\n", "4:1: this row has the name of a total, but not the sum"),
        (TWO + "Our total,32,3000\nSouth,5,1500\n", "4:1: this row has the name of a total"),
        (TWO + "Fleet,16,3000\n", "4:1: this row holds the sum or the mean"),
        (TWO + "Average,16,1500\n", "4:1: this row holds the sum or the mean"),
        ("plant,cap (kW),cost\nNorth,1200,12\n", r"1:7: the heading 'cap \(kW\)' has more than a name"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(read, table, message):
    with pytest.raises(InputError, match=f"d.csv:{message}"):
        read(table)


def test_subtotals_are_left_out(read):
    with pytest.warns(InputWarning, match="holds totals") as caught:
        found = read(TWO + "Subtotal,32,3000\nSouth,5,100\nSubtotal,5,100\nGrand total:,,3100\n")
    assert (found, len(caught)) == ({"North": 1200, "East": 1800, "South": 100}, 3)


def test_a_member_that_the_model_lists_is_no_total(read, tmp_path):
    (tmp_path / "m.dae").write_text('set Plant = {"North", "East", "Total"}\nparam cost[Plant]\nparam cap[Plant] = 0\n')
    assert read(TWO + "Total,32,3000\n", tmp_path / "m.dae") == {"North": 1200, "East": 1800, "Total": 3000}


def test_too_many_rows_are_refused_before_any_is_split(tmp_path, monkeypatch):
    (path := tmp_path / "d.csv").write_text("a,b\n" + "1,2\n\n# a comment\n" * 1000)
    assert len(read_table(path, lambda _: True, 1000).rows) == 1000
    monkeypatch.setattr(rows, "Row", lambda *_: pytest.fail("a row was split"))
    with pytest.raises(InputError, match="more rows than the limit of 500"):
        read_table(path, lambda _: True, 500)
