"""A classical multi-machine model by Kron reduction, on PYPOWER's admittances. It shares no code with the product."""

import re

import numpy as np
from pypower.makeYbus import makeYbus
from scipy.integrate import solve_ivp


def tables(path):
    """A MATPOWER case whose tables are plain numbers. Any code after them is ignored."""
    text = path.read_text(errors="replace")
    bodies = re.findall(r"(?ms)^mpc\.(bus|gen|branch|gencost) = \[(.*?)^\];", text)
    found = {name: np.loadtxt(re.split("[;\n]", re.sub("%.*", "", body)), ndmin=2) for name, body in bodies}
    found["gen"] = np.pad(found["gen"], ((0, 0), (0, max(0, 21 - found["gen"].shape[1]))))
    return found | {"baseMVA": float(re.search(r"mpc.baseMVA = (.*);", text)[1]), "version": "2"}


def rotor_angles(case, voltage, power, machines, fault, clearing, seconds, hertz=60, damping=0, nominal=False):
    """Angles over time for buses numbered 1 to n, one unit a bus, and `machines` as rows of H and x'd."""
    bus, branch, base = case["bus"].copy(), case["branch"].copy(), case["baseMVA"]
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    at, (inertia, reactance) = case["gen"][:, 0].astype(int) - 1, np.transpose(machines)
    internal = voltage[at] + 1j * reactance * np.conj(power / base / voltage[at])
    load = (bus[:, 2] - 1j * bus[:, 3]) / base / (1 if nominal else abs(voltage) ** 2)

    def swing(branches, shorted):
        full = makeYbus(base, bus, branches)[0].toarray() + np.diag(load)
        link = np.zeros((len(bus), len(at)), complex)
        link[at, range(len(at))] = 1 / (1j * reactance)
        full[at, at] += 1 / (1j * reactance)
        kept = [k for k in range(len(bus)) if k + 1 != shorted]
        reduced = np.diag(1 / (1j * reactance)) - link[kept].T @ np.linalg.solve(full[np.ix_(kept, kept)], link[kept])

        def rates(t, x):
            phasor, speed = abs(internal) * np.exp(1j * x[: len(at)]), x[len(at) :]
            surplus = power.real / base - (phasor * np.conj(reduced @ phasor)).real
            return np.concatenate([speed, surplus * np.pi * hertz / inertia - damping * speed])

        return rates

    remaining = branch[[set(row[:2] + 1) != set(fault[1:]) for row in branch]]
    start, accuracy = np.concatenate([np.angle(internal), 0 * inertia]), {"rtol": 1e-9, "atol": 1e-9}
    cleared = solve_ivp(swing(branch, fault[0]), (0, clearing), start, "DOP853", **accuracy).y[:, -1]
    times = np.linspace(0, seconds, 2000)
    return solve_ivp(swing(remaining, None), (0, seconds), cleared, "DOP853", times, **accuracy).y[: len(at)]
