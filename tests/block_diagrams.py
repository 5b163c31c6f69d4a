"""Controls from their published diagrams, stepped by Euler's rule with limits that stop a state dead.

Each takes the changes of its inputs from rest, and gives the change of its output. Nothing here comes from dae2sco.
"""

from collections import defaultdict

import numpy as np

STEP = 1e-4
FREE = (-np.inf, np.inf)


def clip(value, low, high):
    return min(max(value, low), high)


class Blocks:
    """`met` has the names of the states that have reached a limit."""

    def __init__(self):
        self.x, self.met = defaultdict(float), set()

    def integral(self, name, rate, limits=FREE):
        old = self.x[name]
        self.x[name] = clip(new := old + STEP * rate, *limits)
        if self.x[name] != new:
            self.met.add(name)
        return old

    def pi(self, name, u, proportional, integral, limits):
        """IEEE 421.5: the integral stops while the output is limited."""
        output = clip(wanted := self.x[name] + proportional * u, *limits)
        if output == wanted:
            self.integral(name, integral * u)
        else:
            self.met.add(name)
        return output

    def lag(self, name, u, time, limits=FREE):
        return self.integral(name, (u - self.x[name]) / time, limits) if time else clip(u, *limits)

    def lead_lag(self, name, u, lead, time):
        lagged = self.lag(name, u, time)
        return lagged + lead / time * (u - lagged)

    def washout(self, name, u, gain, time):
        return gain / time * (u - self.lag(name, u, time))


def rotating(lead, lag, fed_from_terminal):
    """IEEE types 1, DC1A and DC2A: KA = 50, VR within ±3, and saturation through (2, 0.05) and (3, 0.3)."""
    slope = np.sqrt(3 * 0.3) - np.sqrt(2 * 0.05)

    def load(field):
        return field + max(np.sqrt(0.1) + slope * (field - 2), 0) ** 2

    def output(b, rest, change):
        ceiling, at_rest = 3 * (rest.V + change.V if fed_from_terminal else 1), load(rest.Efd)
        error = -b.lag("sensed", change.V, 0.02) - b.washout("feedback", b.x["field"], 0.06, 1.0)
        shaped = b.lead_lag("shaped", error, lead, lag) if lag else error
        drive = at_rest + b.lag("VR", 50 * shaped, 0.05, (-ceiling - at_rest, ceiling - at_rest))
        return b.integral("field", (drive - load(rest.Efd + b.x["field"])) / 0.4)

    return output


def st1a(b, rest, change):
    field = b.x["VA"] - 2 * max(rest.Ifd + change.Ifd - 2.5, 0)
    error = -b.lag("sensed", change.V, 0.02) - b.washout("feedback", field, 0.01, 1.0)
    error = clip(error + rest.Efd / 100, -0.3, 0.3) - rest.Efd / 100
    b.lag(
        "VA",
        100 * b.lead_lag("second", b.lead_lag("first", error, 1, 2), 0.2, 0.1),
        0.02,
        (-5 - rest.Efd, 5 - rest.Efd),
    )
    size = rest.V + change.V
    return clip(rest.Efd + field, -4 * size, 6 * size - 0.05 * (rest.Ifd + change.Ifd)) - rest.Efd


def st4b(b, rest, change):
    def supply(size, current):
        load = 0.1 * current / (5 * size)
        assert load < 0.433
        return min(5 * size * (1 - load / np.sqrt(3)), 7)

    error, at_rest = -b.lag("sensed", change.V, 0.02), rest.Efd / supply(rest.V, rest.Ifd)
    # The inner integral has no gain, and holds the value at rest. So VR rests at zero.
    order = b.lag("ordered", b.pi("VR", error, 4, 10, (-0.8, 0.2)), 0.02)
    return (at_rest + order) * supply(rest.V + change.V, rest.Ifd + change.Ifd) - rest.Efd


def scrx(b, rest, change):
    at_rest = rest.Efd / rest.V
    order = b.lag("VR", 100 * b.lead_lag("shaped", -change.V, 2, 10), 0.05, (-4 - at_rest, 4 - at_rest))
    return (at_rest + order) * (rest.V + change.V) - rest.Efd


def ieeeg1(b, rest, change):
    rate = clip((-b.lead_lag("droop", 60 * change.speed, 0.1, 0.3) - b.x["valve"]) / 0.2, -0.5, 0.3)
    first = b.lag("first", b.integral("valve", rate, (1.4 - rest.Pm, 3 - rest.Pm)), 0.25)
    second = b.lag("second", first, 2)
    return 0.3 * first + 0.4 * second + 0.3 * b.lag("third", second, 0.4)


def ggov1(b, rest, change):
    """With the controller of speed in charge, and the valve's rate limited."""
    error = clip(-change.speed - 0.04 * b.lag("measured", change.Pe / 2.5, 1.0), -0.02, 0.02)
    order = 10 * error + b.integral("integral", 2 * error)
    valve = b.integral("valve", clip((order - b.x["valve"]) / 0.5, -0.1, 0.1))
    return 2.5 * b.lead_lag("turbine", 1.5 * valve, 0.05, 0.2)


def plant_voltage(b, rest, change):
    """REPCA1 on the voltage, with droop; it gives the order of Q."""
    measured = b.lag("measured", change.V + 0.05 * change.Qe, 0.02)
    error = clip(-measured - clip(-measured, -0.002, 0.002), -0.1, 0.1)
    limits = -0.4 - rest.Qext, 0.1 - rest.Qext
    return b.lead_lag("Q", b.pi("Q integral", error, 2, 20, limits), 0.02, 0.1)


def wind_reactive(b, rest, change):
    """REECA1 with a constant order of Q: in a dip the order freezes, and current is injected."""
    size, sensed = rest.V + change.V, rest.V + b.lag("sensed", change.V, 0.02)
    live = clip((size - 0.89) / 0.01, 0, 1)
    direct = b.integral("direct", live * (rest.Qext / sensed - rest.Iqcmd - b.x["direct"]) / 0.05)
    support = clip(2 * (rest.V - sensed - clip(rest.V - sensed, -0.05, 0.05)), -0.6, 0.6)
    return direct + (1 - live) * support
