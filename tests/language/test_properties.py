"""Precedence is Python's, and no damaged model raises anything but `InputError`."""

import re
from pathlib import Path

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dae2sco.dynamics.structure import check_structure
from dae2sco.errors import InputError
from dae2sco.language import parse
from dae2sco.language.trees import encode

GRID = {"Machine": [1], "Bus": [1, 2], "Tie": [[1, 2]], "Line": [[1, 2]], "Faulted": [1]}
GRID |= dict.fromkeys(["M", "D", "a", "b", "pmax", "c1", "c2", "load", "clearing"], 1)
MODELS = [
    (re.findall(r"\w+|\s+|.", re.sub("#.*", "", path.read_text())), GRID if path.stem == "grid" else {})
    for path in sorted((Path(__file__).parents[2] / "examples").glob("*.dae"))
]
PIECES = [
    "",
    "\n",
    " in ",
    " for ",
    " if ",
    " not ",
    "inf",
    "t",
    "1e308",
    '"a"',
    "..",
    "{}",
    "[]",
    "(1, 2)",
    *"()[],=^-/0:<",
]
ARITHMETIC = st.recursive(
    st.sampled_from(["2.0", "3.0", "0.5", "1.25"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "^", "**"]), inner).map(" ".join)
        | inner.map("-{}".format)
        | inner.map("({})".format)
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(ARITHMETIC)
def test_precedence(text):
    try:
        expected = eval(text.replace("^", "**"))
    except ArithmeticError:
        expected = None
    assume(isinstance(expected, float) and abs(expected) < 1e100)
    assert parse(f"const c = {text}").declarations["c"].values[0] == pytest.approx(expected)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.randoms(use_true_random=True))
def test_damaged_models(random):
    original, data = random.choice(MODELS)
    words = list(original)
    for _ in range(random.randint(1, 2)):
        position = random.randrange(len(words))
        similar = [word for word in original if word.isalnum() == words[position].isalnum()]
        words[position] = random.choice(random.choice([similar, PIECES]))
    try:
        model = parse("".join(words), data=data)
        check_structure(model)
    except InputError as error:
        assert error.location and error.hint
    else:
        assert all(encode(model.inline(side)) for constraint in model.constraints for side in constraint.sides)
