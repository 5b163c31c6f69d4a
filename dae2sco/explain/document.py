"""The content of an explanation, which `printing` sets as text or as LaTeX."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dae2sco.errors import Dae2scoError
from dae2sco.language.expressions import Expr


@dataclass(frozen=True)
class Fixed:
    """A formula of the method itself, written once as text and once as LaTeX. It never holds users' text."""

    text: str
    latex: str


@dataclass(frozen=True)
class Formula:
    """Expressions and `Fixed` parts side by side, with words as a `label` before them and a `note` after."""

    parts: Sequence[Expr]
    label: str = ""
    note: str = ""


Line = str | Formula  # words, or mathematics

EQUALS, AT_MOST, BELOW = Fixed(" = ", " = "), Fixed(" <= ", r" \le "), Fixed(" < ", " < ")
PLUS, COMMA, MORE = Fixed(" + ", " + "), Fixed(",  ", r",\quad "), Fixed("...", r"\dots")


@dataclass(frozen=True)
class Document:
    title: str
    sections: Mapping[str, Sequence[Line]]  # by title


def equal(left: Expr, right: Expr, label: str = "", note: str = "") -> Formula:
    return Formula((left, EQUALS, right), label, note)


def fixed(text: str, latex: str, label: str = "", note: str = "") -> Formula:
    return Formula((Fixed(text, latex),), label, note)


def refused(error: Dae2scoError, opening: str) -> list[Line]:
    """Why something was not found."""
    place = f" (line {error.location.line})" if error.location and error.location.line else ""
    return [f"{opening}: {error.cause}{place}.", *([f"Hint: {error.hint}."] if error.hint else [])]
