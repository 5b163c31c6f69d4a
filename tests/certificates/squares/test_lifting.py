"""The recast system of sos and level, as it is stored, against Python's own reading of the model's text."""

import math

import numpy as np
import pytest
import sympy

from dae2sco import language
from dae2sco.certificates.squares.lifting import Lifting
from dae2sco.compiler import analyse
from dae2sco.language.trees import decode
from dae2sco.proof.functions import S


def evaluated(text, values):
    return eval(text.replace("^", "**"), vars(math) | values)


def stored_rows(lifting, values):
    known = {item.symbol: evaluated(item.label, values) for item in lifting.quantities.items}
    for item in lifting.data["coordinates"]:
        row = [float(sympy.Rational(entry)) for entry in item["row"]]
        known[sympy.Symbol(item["name"])] = np.dot(row, [values[name] for name in "xvz"])
    for item in lifting.auxiliaries:
        assert item.argument.is_polynomial(*known)
        known[item.symbol] = item.function.subs(S, item.argument.subs(known))
    rows = [decode(tree) for tree in (*lifting.data["rates"], *lifting.data["constraints"])]
    assert all(row.is_polynomial(*known) for row in rows)
    return np.array([float(row.subs(known)) for row in rows])


@pytest.mark.parametrize(
    "term",
    [
        "x / (1 + exp(x))",
        "c * sin(x - 2 * v + 1) + c^2",
        "v * exp(-c / (2 + x)) / c",
        "(3 + v)^1.5 * tanh(x * z)^2",
        "(2 + x)^c + 2^sin(v + z)",
        "sqrt(4 + x * cos(v)) / (3 + x * v)",
    ],
)
def test_the_rows_are_the_models_up_to_a_constant(term):
    rows = [f"v + {term}", f"1 - x - z * ({term})", f"z^3 + z - ({term})"]
    head = "param c = 1 in [0.5, 2]\nstate x\nstate v\nalgebraic z\n"
    lifting = Lifting(analyse(language.parse(f"{head}der(x) = {rows[0]}\nder(v) = {rows[1]}\n{rows[2]} = 0\n")))
    random = np.random.default_rng(0)
    for c in (0.6, 1.7):
        points = [dict(zip("xvz", point, strict=True), c=c) for point in random.uniform(-0.9, 0.9, (4, 3))]
        gaps = [stored_rows(lifting, point) - [evaluated(row, point) for row in rows] for point in points]
        assert np.ptp(gaps, axis=0).max() < 1e-12
