"""Simulates a dispatch of the nine-bus system in ANDES, which may be installed for another Python than the tests'.

Arguments: the MATPOWER case, the machines' CSV, a JSON file of dispatches, and the clearing time. For each dispatch,
prints the slack's power in MW and the farthest that a rotor swings from the centre of inertia, in degrees.
"""

import csv
import json
import sys
from pathlib import Path

import andes
import numpy as np


def simulated(case, machines, dispatch, clearing):
    system = andes.load(case, setup=False, no_output=True, default_config=True)
    units = {}
    for model in (system.Slack, system.PV):
        for row, bus in enumerate(model.bus.v):
            units[bus] = model.idx.v[row]
            model.v0.v[row] = np.hypot(dispatch["vr"][str(bus)], dispatch["vi"][str(bus)])
            model.p0.v[row] = dispatch["p"][str(bus)] / 100
    for machine in machines:
        bus, inertia = int(machine["bus"]), 2 * float(machine["H"])
        rated = {"Sn": 100, "Vn": system.Bus.get("Vn", bus), "fn": 60}
        system.add(
            "GENCLS", {"bus": bus, "gen": units[bus], "M": inertia, "D": inertia, "xd1": float(machine["xd"])} | rated
        )
    lines = zip(system.Line.idx.v, system.Line.bus1.v, system.Line.bus2.v, strict=True)
    opened = next(line for line, *ends in lines if set(ends) == {5, 7})
    system.add("Fault", {"bus": 7, "tf": 0.1, "tc": 0.1 + clearing, "xf": 1e-5})
    system.add("Toggle", {"model": "Line", "dev": opened, "t": 0.1 + clearing})
    system.setup()
    system.PQ.config.pq2z = 0
    assert system.PFlow.run()
    slack = 100 * float(system.Slack.p.v[0])
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = 2.1, 0.002, 1, 0
    system.TDS.run()
    angles, inertias = system.dae.ts.x[:, system.GENCLS.delta.a], system.GENCLS.M.v
    swing = np.abs(angles - (angles @ inertias / inertias.sum())[:, None]).max()
    return {"slack": slack, "swing": float(np.degrees(swing)), "until": float(system.dae.ts.t[-1])}


if __name__ == "__main__":
    case, table, dispatches, clearing = sys.argv[1:]
    rows = list(csv.DictReader(Path(table).read_text().splitlines()))
    print(
        json.dumps([simulated(case, rows, each, float(clearing)) for each in json.loads(Path(dispatches).read_text())])
    )
