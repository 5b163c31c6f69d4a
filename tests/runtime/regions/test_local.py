"""The `local` certificate's floating-point proof, against high precision and sampling."""

import casadi as ca
import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import functions, solved

from dae2sco.kernel.tape import enclose
from dae2sco.language.expressions import FUNCTIONS
from dae2sco.runtime.model.importing import tape_of

TEXTS = [*(f"{name}(x)" for name in FUNCTIONS), "1/x", "x**2", "x**3", "x**-2", "x**2.5", "x**x", "x*x - 2*x", "2**x"]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.sampled_from(TEXTS), st.floats(-8, 8), st.floats(0, 1), st.sampled_from([0, 1e-9, 0.3, 4]))
def test_an_interval_holds_the_exact_value_or_is_the_whole_line(text, low, share, width):
    x = ca.SX.sym("x")
    tape = tape_of(x, eval(text, {name: getattr(ca, name) for name in FUNCTIONS}, {"x": x}))
    (least,), (most,) = enclose(tape, np.array([low]), np.array([low + width]))
    with mpmath.workdps(50):
        try:
            exact = sympy.lambdify("x", sympy.sympify(text), "mpmath")(mpmath.mpf(low + share * width))
        except ZeroDivisionError:
            exact = mpmath.mpc(0, 1)
    if mpmath.im(exact):
        assert (least, most) == (-np.inf, np.inf)
    else:
        assert least <= mpmath.re(exact) <= most


@pytest.mark.parametrize("seed", range(8))
def test_v_falls_on_the_edge_of_the_set_of_a_random_dae(seed):
    random = np.random.default_rng(seed)
    a, b = random.uniform(-2, 2, (2, 4)).round(2)
    parts = functions(f"""
    state x
    state y
    algebraic z
    der(x) = y + {a[0]} * x * z + {a[1]} * y^2
    der(y) = -z - 0.4 * y + {b[0]} * sin(x * y) + {b[1]} * x^3
    z + {abs(a[2])} * z^3 = x + {b[2]} * x^2 + {b[3]} * y^2
    """)
    event = parts.plant.events[0]
    basin = parts.basins({"method": "local", "pieces": [{"kind": "local"}], "piece_of": {}})[event]
    target = basin.at(event, np.zeros(3), np.zeros(0), np.ones(3))
    transform = target.fitted[:4].reshape(2, 2)
    quadratic = transform.T @ transform
    assert not target.problem and target.level > 1e-5
    for angle in np.linspace(0, 2 * np.pi, 90):
        e = np.array([np.cos(angle), np.sin(angle)])
        x, y = e = e * np.sqrt(target.level / (e @ quadratic @ e))
        z = brentq(lambda z, x=x, y=y: z + abs(a[2]) * z**3 - x - b[2] * x**2 - b[3] * y**2, -9, 9)
        rates = [y + a[0] * x * z + a[1] * y**2, -z - 0.4 * y + b[0] * np.sin(x * y) + b[1] * x**3]
        assert e @ quadratic @ rates < 0


def test_sixty_states_are_certified_up_to_their_known_boundary():
    """A kick to all cells alike keeps them alike, and then x' = -x + x²."""
    text = """
    set Cell = 1..60
    decision kick in [0, 3]
    state x[Cell] in [-0.5, 0.5]
    der(x[i]) = -x[i] + x[i] * sum(x[j] for j in Cell if j == i + 1 or j == i - 59) for i in Cell
    maximize kick
    disturbance all { jump: x[i] = kick for i in Cell }
    """
    solution = solved(text)
    assert solution.method == "local"
    assert 0.99 < solution.objective < 1


def test_a_force_that_has_gone_flat_gives_no_equilibrium():
    solution = solved("decision u in [0, 2]\nstate x\nder(x) = u - tanh(x)\nmaximize u\ndisturbance k { jump: x = 0 }")
    if solution.status == "certified":
        assert solution.objective < 1
        assert solution.values["x"] == pytest.approx(np.arctanh(solution.objective), abs=1e-4)


@pytest.mark.slow
def test_a_trajectory_that_comes_back_on_another_algebraic_branch_is_not_in_the_set():
    """The inputs circle a cusp, so z goes from 1 to -1 with a regular Jacobian throughout; x then escapes slowly."""
    text = """
    state x
    algebraic z in [0.5, 2] guess 1
    input a = 1
    input b = 0
    der(x) = -x + 0.05 * (1 - z) * (1 + 30 * x^2)
    z^3 - a * z - b = 0
    disturbance loop { during 0.1: a = cos(20 * pi * t), b = sin(20 * pi * t) }
    """
    assert solved(text, horizon=0).status != "certified"
    assert solved(text.replace("sin(20 * pi * t)", "0").replace("cos(20 * pi * t)", "1.1")).status == "certified"


def test_a_deviation_that_is_rounded_away_may_still_grow_again():
    """It shrinks by e^-40 and then grows by e^(5 (g - 1)), which passes the basin's edge at g = 9.448."""
    text = """
    decision g in [0, 12]
    state x guess 1
    input k = 0
    der(x) = (k - 1) * (x - 1) + (x - 1)^3
    maximize g
    disturbance swing {
      jump: x = x + 0.1
      during 4: k = -9
      during 5: k = g
    }
    """
    assert 1 < solved(text).objective < 9.448


def test_an_unstable_mode_is_named_by_the_states_that_take_part_in_it():
    text = """set S = 1..4; const damping[S] = [1, 1, -0.1, 1]
    state x[S]; state v[S]
    der(x[i]) = v[i] for i in S
    der(v[i]) = -i * x[i] - damping[i] * v[i] + 0.01 * sum(x[j] for j in S) for i in S"""
    message = solved(text, method="local").message
    assert "mostly of x[3], v[3]" in message or "mostly of v[3], x[3]" in message
