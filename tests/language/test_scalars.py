"""Consts that are filled in late meet the same guards as numbers that were typed."""

import pytest

from dae2sco.errors import UncertifiedError
from dae2sco.language import parse
from dae2sco.language.scalars import scalars


def rate(text):
    model = parse(f"state x\n{text}")
    return scalars(model, model.equations[0].rhs, 1)[0]


@pytest.mark.parametrize(("template", "number"), [("tan(x + {} * pi)", "0.5"), ("(24 * x)^{}", "0.7771234567891")])
def test_a_const_gives_what_its_number_gives(template, number):
    assert rate(f"const c = {number}\nder(x) = {template.format('c')}") == rate(f"der(x) = {template.format(number)}")


def test_a_const_that_makes_a_term_undefined_is_named():
    with pytest.raises(UncertifiedError, match=r"log\(c\*x\) is infinite"):
        rate("const c = 0\nder(x) = log(c * x)")
