"""No method certifies a point that a simulation shows to fail: on random systems, and on traps."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import solved

from dae2sco import UncertifiedError

METHODS = [
    ("auto", "auto"),
    ("local", 0),
    ("energy", 0),
    ("lure", 0),
    ("popov", 0),
    ("ball", 0),
    ("sos", 0),
    ("level", 0),
]


def certified_kick(equations, most, method, horizon, near=None):
    """The largest kick to x that is certified, or None. `near` bounds the operating point."""
    bounds = f" in [{-near}, {near}]" if near else ""
    text = f"decision kick in [0, {most}]\nstate x{bounds}\nstate y{bounds}\n{equations}\nmaximize kick\n"
    options = {"degree": 2} if method == "sos" else {"degree": 4} if method == "level" else {}
    try:
        solution = solved(
            text + "disturbance hit { jump: x = x + kick }", method=method, horizon=horizon, search_time=3, **options
        )
    except UncertifiedError:
        return None
    return solution.objective if solution.status == "certified" else None


def random_system(seed):
    """A stable linear part and nonlinear terms that vanish at 0. Even seeds are oscillators with one force."""
    random = np.random.default_rng(seed)
    terms = ["x^2", "x^3", "(sin(x) - x)", "(tanh(x) - x)", "(exp(x) - 1 - x)", "x^2 / (1 + x^2)"]
    a, b, c = random.uniform(0.3, 1.5, 3).round(2)
    first, second = random.choice(terms, 2, replace=False)
    if seed % 2 == 0:
        return "y", f"-{a} * x - {b} * y + {c} * x^2 + {random.uniform(-1, 1):.2f} * {first}"
    return f"-{a} * x + {b} * y + {c} * {first} + x * y", f"-{c} * x - {b} * y + {random.uniform(-1, 1):.2f} * {second}"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_every_certified_kick_of_a_random_system_dies_away(seed):
    rates = random_system(seed)
    code = compile(f"[{rates[0]}, {rates[1]}]".replace("^", "**"), "rates", "eval")
    kicks = [certified_kick(f"der(x) = {rates[0]}\nder(y) = {rates[1]}", 4, *case, near=0.01) for case in METHODS]
    assert sum(kick is not None for kick in kicks) >= 4
    for kick in filter(None, kicks):
        path = solve_ivp(
            lambda t, s: eval(code, vars(np), {"x": s[0], "y": s[1]}),
            (0, 300),
            [kick, 0],
            "LSODA",
            rtol=1e-10,
            atol=1e-12,
        )
        assert path.success and np.abs(path.y[:, -1]).max() < 1e-6
    assert kicks[0] >= 0.99 * max(filter(None, kicks))


# The equations, the kick's bound, the bound of the operating point, and the least kick that fails.
TRAPS = {
    "a second equilibrium close by": ("der(x) = -x * (0.001 - x) * (1 - x)\nder(y) = x - y", 3, 4e-4, 1e-3),
    "no linear part": ("der(x) = -x^3 + x^5\nder(y) = -y", 3, 0.5, 1),
    "no linear part, and unstable": ("der(x) = x^3 - x^5\nder(y) = -y", 3, 0.5, 0),
    "barely unstable": ("der(x) = 1e-7 * x - y - x^3\nder(y) = x - y^3", 3, None, 0),
    "a scale of 1e-8": ("der(x) = -x + 1e16 * x^3\nder(y) = x - y", 3e-8, 5e-9, 1e-8),
    "a scale of 1e8": ("der(x) = -x + 1e-16 * x^3\nder(y) = x - y", 3e8, 5e7, 1e8),
}


@pytest.mark.slow
@pytest.mark.parametrize("trap", TRAPS)
def test_no_method_falls_into_a_trap(trap):
    equations, most, near, fails = TRAPS[trap]
    kicks = {method: certified_kick(equations, most, method, horizon, near) for method, horizon in METHODS}
    assert {method: kick for method, kick in kicks.items() if kick is not None and not kick < fails} == {}
    if fails and trap != "no linear part":
        assert kicks["auto"] > 0.98 * fails
