"""A document as plain text, or as LaTeX in which users' text is only ever text."""

import re
import textwrap
import unicodedata
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from dae2sco.explain.document import Document, Fixed, Formula, Line
from dae2sco.explain.notation import Name, Omitted
from dae2sco.language.expressions import Expr
from dae2sco.language.text import printable

TEXT_MARK, LATEX_MARK = "# Explained by dae2sco", "% Explained by dae2sco"

_WIDTH = 110
_MOST_OPERATIONS = 1500  # of one expression that is still worth printing
_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi rho sigma tau upsilon phi chi psi omega"
)
_GREEK = {*_SMALL.split(), "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}
_SIGNS = {"≤": r"\le", "≥": r"\ge", "‖": r"\|", "·": r"\cdot", "−": "-", "…": r"\dots", "∇": r"\nabla", "π": r"\pi"}
_SIGNS |= {"°": r"{}^\circ", "²": "{}^2", "³": "{}^3", "±": r"\pm", "<": "<", ">": ">", "|": "|", "µ": r"\mu"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308", "`'^~\"", strict=True))
_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6ex}
\addtolength{\textwidth}{3cm}
\addtolength{\oddsidemargin}{-1.5cm}
\newcommand{\formula}[1]{{\leftskip=4em\hspace*{-2em}#1\par}}
\begin{document}
\raggedright"""


def as_text(document: Document) -> str:
    lines = [document.title]
    for title, content in document.sections.items():
        lines += ["", title, "-" * len(title), *map(_text_line, content)]
    return printable("\n".join(lines), keep="\n") + "\n"


def as_latex(document: Document) -> str:
    """A whole document in ASCII, for pdflatex with amsmath."""
    lines = [LATEX_MARK, _PREAMBLE, rf"{{\LARGE {escaped(document.title)}\par}}"]
    for title, content in document.sections.items():
        lines += ["", rf"\section{{{escaped(title)}}}", *map(_latex_line, content)]
    return "\n".join([*lines, "", r"\end{document}", ""])


def _text_line(line: Line) -> str:
    if not isinstance(line, Formula):
        return textwrap.fill(line, _WIDTH, break_on_hyphens=False)
    body = "".join(part.text if isinstance(part, Fixed) else _Text().doprint(_readable(part)) for part in line.parts)
    words = [f"{line.label}:" * bool(line.label), body.replace("**", "^"), _note(line)]
    wrapper = textwrap.TextWrapper(_WIDTH, " " * 4, " " * 8, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(" ".join(filter(None, words)).strip())


def _latex_line(line: Line) -> str:
    if not isinstance(line, Formula):
        return escaped(line) + r"\par"
    body = " ".join(part.latex if isinstance(part, Fixed) else _Latex().doprint(_readable(part)) for part in line.parts)
    words = [f"{escaped(line.label)}:" * bool(line.label), rf"$\displaystyle {body}$" * bool(body)]
    return r"\formula{" + r"\quad ".join(filter(None, [*words, escaped(_note(line).strip())])) + "}"


def _note(line: Formula) -> str:
    """A formula's note, in brackets if it follows mathematics."""
    return f" ({line.note})" if line.note and line.parts else line.note


def _readable(expr: Expr) -> Expr:
    """The expression with decimals in place of all but simple fractions."""
    expr = sympy.sympify(expr, strict=True)
    if any(count > _MOST_OPERATIONS for count, _ in enumerate(sympy.preorder_traversal(expr))):
        return Omitted("too long to show")
    long = [x for x in expr.atoms(sympy.Rational) if x.q > 9 or abs(x.p) > (9 if x.q > 1 else 1e9)]
    return expr.xreplace({x: sympy.Float(x, 7) for x in long})


class _Text(StrPrinter):
    _default_settings = StrPrinter._default_settings | {"full_prec": False}

    def _print_Omitted(self, omitted: Omitted) -> str:
        return f"[{omitted.name}]"


class _Latex(LatexPrinter):
    def _print_Omitted(self, omitted: Omitted) -> str:
        return rf"\text{{[{escaped(omitted.name)}]}}"

    def _print_Name(self, name: Name, **_: Any) -> str:
        base = _identifier(name.target)
        key = rf"\text{{{escaped(name.key)}}}" * bool(name.key)
        if name.role == "deviation":
            return f"{{e_{{{base}{',' * bool(key)}{key}}}}}"
        mark = {"steady": r"^{\circ}", "rest": "^{*}"}.get(name.role, "")
        body = (rf"\dot{{{base}}}" if name.role == "der" else base) + f"_{{{key}}}" * bool(key) + mark
        return f"{{{body}}}"


def _identifier(name: str) -> str:
    stem, digits = re.fullmatch(r"(.*?)([0-9]*)", name, re.DOTALL).groups()  # type: ignore[union-attr]
    if stem in _GREEK or (len(stem) == 1 and stem.isascii() and stem.isalpha()):
        letter = "\\" * (len(stem) > 1) + stem
        return f"{{{letter}_{{{digits}}}}}" if digits else f"{{{letter}}}"
    return rf"\text{{\itshape {escaped(name)}}}"


def escaped(text: str) -> str:
    """Text that LaTeX prints as it is. A letter that the standard fonts lack is shown by its code point."""
    return "".join(map(_letter, text))


def _letter(letter: str) -> str:
    if letter in _SIGNS:
        return rf"\ensuremath{{{_SIGNS[letter]}}}"
    if letter in "#$%&":
        return "\\" + letter
    if letter in '\\{}^~_"`':
        return rf"\texttt{{\char{ord(letter)}}}"
    if not letter.isprintable():
        return " "
    if letter.isascii():
        return letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
    if len(words) == 4 and words[0] == "GREEK":
        greek = words[3].lower() if words[1] == "SMALL" else words[3].title()
        if greek in _GREEK:
            return rf"\ensuremath{{\{greek}}}"
    return rf"\texttt{{U+{ord(letter):04X}}}"
