"""The CSV files of machines and costs, whose headings may have units."""

import re
from pathlib import Path

import pytest
from support import EXAMPLES

from dae2sco.errors import InputError
from dae2sco.grids.study import Choices, prepare

FILES, CASE = Path(__file__).with_name("files"), EXAMPLES / "wscc9" / "wscc9.m"


def units(**files):
    return prepare(CASE, Choices(**files)).case.units


@pytest.fixture
def table(tmp_path):
    def write(header, row):
        (path := tmp_path / "t.csv").write_text(header + "".join(f"\n{bus},{row}" for bus in (1, 2, 3)), "utf-8")
        return path

    return write


def test_a_reactance_in_percent_is_converted():
    found = [unit.machine.reactance for unit in units(dynamics=FILES / "machines_percent.csv")]
    assert found == pytest.approx([0.0608, 0.1198, 0.1813])


def test_a_cost_for_each_kilowatt_hour_is_converted(table):
    def costs(path):
        return [unit.cost for unit in units(costs=path)]

    assert costs(FILES / "costs_per_kwh.csv") == [costs(table("bus,c1,c0", f"{c1},1"))[0] for c1 in (5, 1.2, 1)]
    assert costs(table("bus,c2 [EUR/kW^2 h],c1 €/MWh,c0 ($/hr)", "0.5,2,3")) == costs(table("bus,c2,c1,c0", "5e5,2,3"))


def test_a_subtransient_reactance_is_refused():
    with pytest.raises(InputError, match=r"(?s)machines_subtransient.csv:1:7: .*never the subtransient"):
        units(dynamics=FILES / "machines_subtransient.csv")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Bus (no.),H [MW·s/MVA],X'd (p.u.),D pu,mbase (MVA)", "5,0.25,2,200"),
        ("bus,H_s,xd %,damping,Sn (kVA)", "5,25,2,200000"),
        ('bus,H in seconds,"xd (transient, %)",D,base MVA,H source', "5,25,2,200,maker"),
        ("bus,H,X'd,D,mbase,Xd,Xq", "5,0.25,2,200,1.8,1.7"),
    ],
)
def test_spellings_of_the_same_machines(table, header, row):
    found = units(dynamics=table(header, row))[0].machine
    assert found == units(dynamics=table("bus,H,xd,D,mbase", "5,0.25,2,200"))[0].machine


@pytest.mark.parametrize(
    ("kind", "header", "row", "message"),
    [
        ("dynamics", "bus,H (MWs),xd", "500,0.2", "1:5: the heading"),
        ("dynamics", "bus,H,xd (ohm)", "5,2", "1:7: the heading"),
        ("dynamics", "bus,H,xd (pu on 100 MVA)", "5,0.2", "1:7: the heading"),
        ("dynamics", "bus,H,xd,D,rated MVA", "5,0.2,0,200", "1:12: .* could be the missing mbase"),
        ("dynamics", "bus,H,xd,KD", "5,0.2,2", "1:10: .* could be the missing D"),
        ("costs", "bus,c1,c0,quadratic", "5,0,0.1", "1:11: .* could be the missing c2"),
        ("costs", "bus,c1 (ct/kWh)", "5", "1:5: the heading"),
        ("costs", "bus,c1 ($/MMBtu)", "5", "1:5: the heading"),
        ("costs", "bus,c1,c0,note", "5.5,1,500", "2:7: '1,500' could be"),
    ],
)
def test_what_cannot_be_converted_is_refused(table, kind, header, row, message):
    with pytest.raises(InputError, match=message):
        units(**{kind: table(header, row)})


def test_one_row_does_not_stand_for_several_units(table, tmp_path):
    text = CASE.read_text()
    for name in ("gen", "gencost"):
        text = re.sub(rf"(mpc\.{name} = \[\n)(.*\n)", r"\1\2\2", text)
    (tmp_path / "case.m").write_text(text)
    with pytest.raises(InputError, match=r"t.csv:2:1: bus 1 has 2 units, but 1 row"):
        prepare(tmp_path / "case.m", Choices(dynamics=table("bus,H,xd", "5,0.2")))
