"""No proof depends on what a host program has set in the libraries that it shares with us, and none changes that."""

import decimal
from contextlib import contextmanager

import mpmath
import numpy as np
import pytest
import sympy
from flint import ctx, fmpq
from support import compiled, example

from dae2sco.proof.boxes import proves_at_least
from dae2sco.proof.functions import S
from dae2sco.proof.polynomial.curves import follows_slope


@contextmanager
def careless_host(cap=2):
    chosen = {"cap": cap, "prec": 4, "pretty": False, "unicode": True}
    before = {name: getattr(ctx, name) for name in chosen}
    try:
        for name, value in chosen.items():
            setattr(ctx, name, value)
        with (
            mpmath.workprec(4),
            np.errstate(all="raise"),
            np.printoptions(precision=1, threshold=2, legacy="1.13"),
            decimal.localcontext(prec=2),
        ):
            yield
            assert (mpmath.mp.prec, set(np.geterr().values())) == (4, {"raise"})
        assert {name: getattr(ctx, name) for name in chosen} == chosen
    finally:
        for name, value in before.items():
            setattr(ctx, name, value)


@pytest.mark.parametrize("cap", [1, 2, 3, 6, 100])
def test_a_bound_on_a_slope_is_judged_alike_at_any_length_of_series(cap):
    """The slope of sin(t) - t is at most 1 - cos(1) = 0.4597 in size."""
    with careless_host(cap):
        verdicts = [
            follows_slope(sympy.sin(S), (fmpq(-1), fmpq(1)), [fmpq(0), fmpq(1)], fmpq(bound, 10_000))
            for bound in (1, 4596, 4598)
        ]
    assert verdicts == [False, False, True]


def test_a_tight_bound_is_proved_at_any_precision():
    with careless_host():
        verdicts = [proves_at_least(sympy.exp(S), {S: (1, 2)}, bound) for bound in (2.718281, 2.718282)]
    assert verdicts == [True, False]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("pendulum", "energy"),
        *(pytest.param("pendulum", method, marks=pytest.mark.slow) for method in ("lure", "popov", "sos", "ball")),
        pytest.param("cubic", "given", marks=pytest.mark.slow),
    ],
)
def test_the_same_module_is_written_and_gives_the_same_answer(name, method, tmp_path):
    text = example(name) + "certificate {\n lyapunov = (x - 2)^2\n}\n" * (method == "given")

    def outcome():
        sympy.core.cache.clear_cache()
        module = compiled(text, method=method)
        module.write(tmp_path / "solver.py")
        return (tmp_path / "solver.py").read_text(encoding="utf-8"), module.solve().to_dict() | {"seconds": None}

    with careless_host():
        found = outcome()
    assert found == outcome() and found[1]["status"] == "certified"
