"""An exact normal form for expressions, in which identities are proved without calling SymPy for each row.

A form is a sum of monomials in atoms, with rational coefficients. Equal forms are equal functions wherever both are
defined. The converse fails (sin² + cos² is not 1 here), which can only make the checker refuse.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from math import comb
from typing import Any, TypeAlias

import sympy
from flint import fmpq

from dae2sco.language.corners import fmax, fmin
from dae2sco.language.expressions import CALLS, FUNCTIONS, Der, Expr, Ref, Steady, Table, Total
from dae2sco.language.model import Model
from dae2sco.proof.functions import S, parity

# ("ref" | "der" | "steady", name, position), ("pi",), ("var", name), ("call", function, form),
# ("power", base, exponent), or ("group", form): a sum that is divided by, or is too large to multiply out.
Atom = tuple[Any, ...]
Monomial = tuple[tuple[int, int], ...]  # pairs of an atom's number and its exponent, in order
Number: TypeAlias = int | Fraction | fmpq

_MOST_TERMS = 20_000
_ONE = fmpq(1)


def rational(number: Number) -> fmpq:
    """A number as flint's rational."""
    return fmpq(number.numerator, number.denominator) if isinstance(number, Fraction) else fmpq(number)


def _product(first: Monomial, second: Monomial) -> Monomial:
    if not first or not second:
        return first or second
    powers = dict(first)
    for atom, power in second:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(item for item in powers.items() if item[1]))


class Form:
    """An immutable sum of monomials. Only forms of one `Algebra` may be combined."""

    __slots__ = ("_hash", "terms")

    def __init__(self, terms: dict[Monomial, fmpq]) -> None:
        self.terms = terms
        self._hash: int | None = None

    @staticmethod
    def of(value: "Form | Number") -> "Form":
        if isinstance(value, Form):
            return value
        return Form({(): rational(value)} if value else {})

    @staticmethod
    def sum(forms: Iterable["Form"]) -> "Form":
        terms: dict[Monomial, fmpq] = {}
        for form in forms:
            for monomial, number in form.terms.items():
                terms[monomial] = terms[monomial] + number if monomial in terms else number
        return Form({monomial: number for monomial, number in terms.items() if number})

    @property
    def number(self) -> fmpq | None:
        """The form's value, if it is a rational number."""
        return None if any(self.terms) else self.terms.get((), fmpq(0))

    def __add__(self, other: "Form | Number") -> "Form":
        return Form.sum((self, Form.of(other))) if self.terms else Form.of(other)

    def __neg__(self) -> "Form":
        return Form({monomial: -number for monomial, number in self.terms.items()})

    def __sub__(self, other: "Form | Number") -> "Form":
        return self + -Form.of(other)

    def __mul__(self, other: "Form | Number") -> "Form":
        if not isinstance(other, Form):
            factor = rational(other)
            return Form({monomial: number * factor for monomial, number in self.terms.items()} if factor else {})
        if self is ONE or other is ONE:
            return other if self is ONE else self
        few, many = self.terms, other.terms
        if len(few) > len(many):
            few, many = many, few
        if len(few) == 1:
            ((left, a),) = few.items()
            return Form({_product(left, right): a * b for right, b in many.items()})
        return Form.sum(Form({left: a}) * Form(many) for left, a in few.items())

    __radd__ = __add__
    __rmul__ = __mul__

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, (Form, int, Fraction, fmpq)) and self.terms == Form.of(other).terms

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(frozenset(self.terms)) ^ sum(int(number.p) for number in self.terms.values())
        return self._hash

    def __repr__(self) -> str:
        return f"Form({self.terms})"


ZERO, ONE = Form({}), Form({(): _ONE})


class Algebra:
    """Turns one model's expressions into forms. `atoms` lists the symbols and function values that occur."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.atoms: list[Atom] = []
        self._forms: dict[Atom, Form] = {}
        self._leaves: list[frozenset[Atom]] = []
        self._elements: dict[tuple[str, str], list[Form]] = {}

    def atom(self, *atom: Any) -> Form:
        """The form of one atom, such as `atom("der", "omega", 2)` or `atom("var", "s")`."""
        form = self._forms.get(atom)
        if form is None:
            inner = [self.leaves(part) for part in atom if isinstance(part, Form)]
            self._leaves.append(frozenset().union(*inner) if inner else frozenset((atom,)))
            form = self._forms[atom] = Form({((len(self.atoms), 1),): _ONE})
            self.atoms.append(atom)
        return form

    def moving(self) -> list[Atom]:
        """The atoms of all states and then all algebraic variables, in the order of `Model.offsets`."""
        items = self.model.of_kind("state", "algebraic")
        return [("ref", item.name, row) for item in items for row in range(len(item.domain))]

    def leaves(self, form: Form) -> frozenset[Atom]:
        """The symbols that a form depends on, at any depth: elements of the model, plain variables, and pi."""
        return frozenset().union(*(self._leaves[atom] for monomial in form.terms for atom, _ in monomial))

    def is_static(self, form: Form) -> bool:
        """Whether a form is constant in time: it holds no state, algebraic variable, derivative or plain symbol."""
        kinds = self.model.declarations
        return all(
            leaf[0] in ("pi", "steady") or (leaf[0] == "ref" and kinds[leaf[1]].kind not in ("state", "algebraic"))
            for leaf in self.leaves(form)
        )

    def rows(self, expr: Expr, size: int, bindings: Mapping[Expr, Sequence[Form]] | None = None) -> list[Form]:
        """The `size` rows of an expression. `bindings` gives the rows of plain symbols; the others are atoms."""
        return self._rows(self.model.inline(expr), size, {key: list(rows) for key, rows in (bindings or {}).items()})

    def scalar(self, expr: Expr, bindings: Mapping[Expr, Form] | None = None) -> Form:
        """The form of an expression that has one row."""
        return self.rows(expr, 1, {symbol: [form] for symbol, form in (bindings or {}).items()})[0]

    def residuals(self) -> list[Form]:
        """The left side less the right side, for every row of every equation."""
        return [row for item in self.model.equations for row in self.rows(item.residual, len(item.domain))]

    def _rows(self, expr: Expr, size: int, known: dict[Expr, list[Form]]) -> list[Form]:
        if expr not in known:
            known[expr] = self._combined(expr, size, known) if expr.args else self._leaf(expr, size)
        if len(known[expr]) != size:
            raise ValueError(f"an expression has {len(known[expr])} rows where {size} are needed")
        return known[expr]

    def _combined(self, expr: Expr, size: int, known: dict[Expr, list[Form]]) -> list[Form]:
        parts = [self._rows(part, size, known) for part in expr.args]
        if expr.is_Add:
            return [Form.sum(row) for row in zip(*parts, strict=True)]
        if expr.is_Pow:
            return [self.power(base, exponent) for base, exponent in zip(*parts, strict=True)]
        if expr.func is CALLS["pow"]:
            return [self.atom("power", base, exponent) for base, exponent in zip(*parts, strict=True)]
        if expr.is_Mul:
            result = parts[0]
            for part in parts[1:]:
                result = [left * right for left, right in zip(result, part, strict=True)]
            return result
        if expr.func in (fmin, fmax):
            half = fmpq(1 if expr.func is fmax else -1, 2)
            return [(a + b) * abs(half) + self.call("fabs", a - b) * half for a, b in zip(*parts, strict=True)]
        return [self.call(type(expr).__name__, argument) for argument in parts[0]]

    def _leaf(self, expr: Expr, size: int) -> list[Form]:
        if isinstance(expr, Ref):
            if len(expr.index) and expr.index.min() < 0:
                raise ValueError(f"a negative position in {expr.target}")
            kind = "der" if isinstance(expr, Der) else "steady" if isinstance(expr, Steady) else "ref"
            elements = self._declared(kind, expr.target)
            return [elements[position] for position in expr.index.tolist()]
        if isinstance(expr, Table):
            return list(map(Form.of, expr.numbers.exact))
        if isinstance(expr, Total):
            return sums(self._rows(expr.body, len(expr.owner), {}), expr.owner.tolist(), expr.size)
        if expr.is_Symbol:
            return [self.atom("var", expr.name)] * size
        if expr.is_Rational:
            return [Form.of(fmpq(int(expr.p), int(expr.q)))] * size
        if expr in (sympy.pi, sympy.E):
            return [self.atom("pi") if expr is sympy.pi else self.call("exp", Form.of(1))] * size
        raise ValueError(f"{expr} is not an expression of the language")

    def _declared(self, kind: str, name: str) -> list[Form]:
        if (kind, name) not in self._elements:
            item = self.model.declarations[name]
            if kind == "ref" and item.is_number:
                self._elements[kind, name] = self._rows(item.definition, len(item.domain), {})
            else:
                self._elements[kind, name] = [self.atom(kind, name, row) for row in range(len(item.domain))]
        return self._elements[kind, name]

    def call(self, function: str, argument: Form) -> Form:
        """Applies a function of the language. An odd or even one gets an argument with a positive first term."""
        if function == "fabs":
            first = argument.terms[min(argument.terms)] if argument else _ONE
            unit = argument * (1 / first)
            return (unit if unit.number is not None else self.atom("call", function, unit)) * abs(first)
        if function not in FUNCTIONS:
            raise ValueError(f"{function} is not a function of the language")
        if function == "sqrt":
            return self.power(argument, Fraction(1, 2))
        symmetry, _, exact_values = _facts(function)
        if (number := argument.number) is not None and number in (0, 1) and int(number) in exact_values:
            return Form.of(exact_values[int(number)])
        if argument and symmetry and argument.terms[min(argument.terms)] < 0:
            return self.atom("call", function, -argument) * symmetry
        return self.atom("call", function, argument)

    def applied(self, function: Expr, argument: Form) -> Form:
        """Applies a SymPy function of `S` to a form."""
        return self._rows(function, 1, {S: [argument]})[0]

    def power(self, base: Form, exponent: Form | Number) -> Form:
        """`base ^ exponent`. A rational exponent is split into a whole part and one between 0 and 1."""
        number = Form.of(exponent).number
        if number is None:
            return self.atom("power", base, exponent)
        whole = int(number.floor())
        if number == whole or not base or base == 1:
            return self._whole_power(base, whole if number == whole else int(number.p))
        return self._whole_power(base, whole) * self.atom("power", base, Form.of(number - whole))

    def _whole_power(self, base: Form, exponent: int) -> Form:
        if abs(exponent) > _MOST_TERMS:
            return self.atom("power", base, Form.of(exponent))
        if exponent in (0, 1):
            return base if exponent else Form.of(1)
        if not base:
            if exponent < 0:
                raise ZeroDivisionError("an expression divides by zero")
            return base
        if len(base.terms) == 1:
            ((monomial, number),) = base.terms.items()
            return Form({tuple((atom, power * exponent) for atom, power in monomial): number**exponent})
        if exponent < 0 or exponent * comb(len(base.terms) + exponent - 1, exponent) > _MOST_TERMS:
            first = base.terms[min(base.terms)]
            return self._whole_power(self.atom("group", base * (1 / first)) * first, exponent)
        result = base
        for _ in range(exponent - 1):
            result = result * base
        return result

    def vanishes(self, form: Form) -> bool:
        """Whether a form is zero once its denominators are cleared: a sharper test than `form == 0`."""
        while form:
            groups = [atom for monomial in form.terms for atom, _ in monomial if self.atoms[atom][0] == "group"]
            if not groups or len(form.terms) > _MOST_TERMS:
                return False
            outermost = max(groups)
            powers = {monomial: dict(monomial).get(outermost, 0) for monomial in form.terms}
            lowest, group = min(powers.values()), self.atoms[outermost][1]
            expanded = {power: self._whole_power(group, power - lowest) for power in set(powers.values())}
            if any(atom == outermost for part in expanded.values() for term in part.terms for atom, _ in term):
                return False
            form = Form.sum(
                Form({tuple(item for item in monomial if item[0] != outermost): number}) * expanded[powers[monomial]]
                for monomial, number in form.terms.items()
            )
        return True

    def substitute(self, forms: Iterable[Form], replacements: Mapping[Atom, Form]) -> list[Form]:
        """Replaces symbols in the forms, all at once and at any depth."""
        images: dict[int, Form | None] = {}

        def image(number: int) -> Form | None:
            if number not in images:
                touched = any(leaf in replacements for leaf in self._leaves[number])
                atom = self.atoms[number]
                images[number] = None
                if touched:
                    images[number] = replacements[atom] if atom in replacements else self._rebuilt(atom, replaced)
            return images[number]

        def replaced(form: Form) -> Form:
            parts = []
            for monomial, number in form.terms.items():
                part = Form({tuple(item for item in monomial if image(item[0]) is None): number})
                for atom, power in monomial:
                    if (new := images[atom]) is not None:
                        part = part * self._whole_power(new, power)
                parts.append(part)
            return Form.sum(parts)

        return [replaced(form) for form in forms]

    def _rebuilt(self, atom: Atom, change: Callable[[Form], Form]) -> Form:
        if atom[0] == "call":
            return self.call(atom[1], change(atom[2]))
        return self.power(change(atom[1]), change(atom[2])) if atom[0] == "power" else change(atom[1])

    def derivative(self, form: Form, leaf: Atom) -> Form:
        """The partial derivative with respect to a symbol, such as `("ref", "x", 0)` or `("var", "s")`."""
        return Form.sum(
            Form({_product(monomial, ((atom, -1),)): number * power}) * self._chain(self.atoms[atom], leaf)
            for monomial, number in form.terms.items()
            for atom, power in monomial
            if leaf in self._leaves[atom]
        )

    def _chain(self, atom: Atom, leaf: Atom) -> Form:
        match atom:
            case ("group", inner):
                return self.derivative(inner, leaf)
            case ("call", function, argument):
                return self._slope(function, argument) * self.derivative(argument, leaf)
            case ("power", base, exponent):
                rate = exponent * self.derivative(base, leaf) * self.power(base, -1)
                return self.atom(*atom) * (rate + self.derivative(exponent, leaf) * self.call("log", base))
        return Form.of(1)

    def _slope(self, function: str, x: Form) -> Form:
        if function == "fabs":
            return x * self.power(self.call(function, x), -1)  # undefined at the corner
        return self.applied(_facts(function)[1], x)

    def is_antiderivative(self, potential: Expr, function: Expr, variable: Expr) -> bool:
        """Whether the derivative of `potential` is `function`. It reads tan as sin / cos, to match log(cos)."""

        def read(expr: Expr) -> Form:
            circular = expr.replace(sympy.tan, lambda x: sympy.sin(x) / sympy.cos(x))
            return self.scalar(circular.replace(sympy.tanh, lambda x: sympy.sinh(x) / sympy.cosh(x)))

        return self.vanishes(self.derivative(read(potential), ("var", variable.name)) - read(function))


@cache
def _facts(name: str) -> tuple[int, Expr, dict[int, int]]:
    """The parity of a function, its derivative in `S`, and those of its values at 0 and 1 that are whole numbers."""
    function = FUNCTIONS[name]
    return parity(function(S)), function(S).diff(S), {x: int(function(x)) for x in (0, 1) if function(x).is_Integer}


def dot(row: Iterable[Form | Number], forms: Iterable[Form]) -> Form:
    """The sum of the products of two vectors' entries."""
    return Form.sum(form * entry for entry, form in zip(row, forms, strict=True))


def sums(terms: Sequence[Form], owner: Sequence[int], size: int) -> list[Form]:
    """`size` sums, where term j is added to row `owner[j]`."""
    parts: dict[int, list[Form]] = {row: [] for row in range(size)}
    for row, term in zip(owner, terms, strict=True):
        parts[row].append(term)
    return [Form.sum(part) for part in parts.values()]
