"""Translates ("lowers") a parsed expression to SymPy, for all rows of its statement at once."""

from dataclasses import replace

import numpy as np
import sympy

from dae2sco.language import arithmetic, limits
from dae2sco.language.applying import NO_JUMPS, Applying
from dae2sco.language.arithmetic import Lowered, RefusalError, Use
from dae2sco.language.cancelling import with_domain
from dae2sco.language.constants import Numbers, Values, value_of
from dae2sco.language.expressions import (
    TIME,
    Der,
    Expr,
    Positions,
    Ref,
    Steady,
    Table,
    Total,
    atoms,
    gather,
    references,
)
from dae2sco.language.relations import FIRST_LABEL, Bindings
from dae2sco.language.scalars import constant_row
from dae2sco.language.scope import INDEX, STEADY, Entry, Place, noun
from dae2sco.language.syntax import Node
from dae2sco.language.text import counted, listed

_NOT_NUMBERS = {
    "STRING": ("a label", "labels serve as indices and in filters; a description follows a whole declaration"),
    "list": ("a list", "a list can be only the whole value, bound or guess of an indexed declaration"),
    "tuple": ("a tuple", "write decimals with a point; tuples serve as members of sets"),
    **dict.fromkeys(("members", "range", "comprehension"), ("a set", "write a list of values in [ ]")),
}
_CONDITION = Place("a condition", (), f"for a limit use min, max or clip; {NO_JUMPS}")


class Lowering(Applying):
    """Reads expressions in a scope."""

    _condition = INDEX  # whether constants are now being read for an index or for a condition

    def constant(self, node: Node, rows: Bindings, place: Place) -> tuple[Expr, Numbers]:
        """An expression in a place that admits only consts, and its rows."""
        term = place.admit(self.term(node, rows))
        assert term.numbers is not None
        return term.full, term.numbers

    def rationals(self, node: Node, rows: Bindings) -> Numbers:
        expr, numbers = self.constant(node, rows, self._condition)
        if numbers.rational.all():
            return numbers
        entries = numbers.exact.copy()
        for row in np.flatnonzero(~numbers.rational).tolist():
            if not (value := constant_row(self.scope, expr, row)).is_Rational:
                cause = f"'{node.written}' is not known to be a whole number{self.where(rows, row)}"
                raise node.error(cause, "compute indices and members with + - * / alone")
            entries[row] = value_of(value).exact[0]
        return Numbers.of(entries)

    def order(self, left: Node, right: Node, rows: Bindings) -> Values:
        (first, a), (second, b) = (self.constant(side, rows, self._condition) for side in (left, right))
        signs = a.order(b)
        for row in np.flatnonzero(np.isnan(signs)).tolist():
            if not (gap := constant_row(self.scope, first - second, row)).is_Rational:
                cause = f"'{left.written}' and '{right.written}' are too close to compare{self.where(rows, row)}"
                hint = "compare their difference with a tolerance, as in abs(a - b) < 1e-9"
                raise left.error(f"{cause}: they agree to the last digit of a double, and are not both rational", hint)
            signs[row] = sympy.sign(gap)
        return signs

    def expression(self, node: Node, rows: Bindings, place: Place) -> Expr:
        return place.admit(self.term(node, rows)).expr

    def infinity(self, node: Node) -> int:
        """1 for `inf`, -1 for `-inf`, and otherwise 0."""
        if node.kind == "signed":
            return self.infinity(node[1]) * (-1 if node[0].text == "-" else 1)
        return int(node.kind == "NAME" and node.text == "inf")

    def term(self, node: Node, rows: Bindings) -> Lowered:
        try:
            return self._term(node, rows)
        except RefusalError as refusal:
            where = "" if refusal.row is None else self.where(rows, refusal.row)
            raise node.error(f"'{node.written}' {refusal.cause}{where}", refusal.hint) from None

    def where(self, rows: Bindings, row: int) -> str:
        """The words " for i = 2", to end a message about one row."""
        named = {name: codes for name, codes in rows.indices.items() if not name.startswith("#")}
        parts = [f"{name} = {self.scope.labels.key(codes[row])}" for name, codes in named.items()]
        return f" for {', '.join(parts)}" if parts else ""

    def _term(self, node: Node, rows: Bindings) -> Lowered:
        size = len(rows)
        match node.kind:
            case "NUMBER":
                return arithmetic.number(arithmetic.literal(node.text), size)
            case "NAME":
                return self._name(node, rows)
            case "element":
                return self.use(*self.element(node, rows), node)
            case "signed":
                operand = self.term(node[1], rows)
                return arithmetic.negate(operand) if node[0].text == "-" else operand
            case "sum" | "product":
                arithmetic.check_length(len(node.children) // 2)
                terms = [self.term(node[0], rows)]
                for sign, item in zip(node.children[1::2], node.children[2::2], strict=True):
                    term = self.term(item, rows)
                    if sign.text == "/":
                        term = with_domain(
                            arithmetic.power(term, arithmetic.number(sympy.S.NegativeOne, size), size), [term]
                        )
                    terms.append(arithmetic.negate(term) if sign.text == "-" else term)
                if node.kind == "sum":
                    return with_domain(arithmetic.add(terms, size), terms)
                return with_domain(
                    arithmetic.multiply(terms, size), [] if any(term.full == 0 for term in terms) else terms
                )
            case "power":
                terms = [self.term(node[0], rows), self.term(node[1], rows)]
                return with_domain(arithmetic.power(terms[0], terms[1], size), terms)
            case "call":
                return self.call(node, rows)
            case "conditional":
                return self._chosen(node, rows)
        what, hint = _NOT_NUMBERS.get(node.kind, ("a condition", "conditions belong after 'if' or 'subject to'"))
        raise node.error(f"expected a number here, not {what}", hint)

    def _chosen(self, node: Node, rows: Bindings) -> Lowered:
        """`A if CONDITION else B`. A side is read only in the rows that choose it, and may be undefined elsewhere."""
        outer, self._condition = self._condition, _CONDITION
        try:
            holds = self.holds(node[1], rows)
        finally:
            self._condition = outer
        sides = [(node[0], np.flatnonzero(holds)), (node[2], np.flatnonzero(~holds))]
        terms = [(self.term(side, rows.take(taken)), taken) for side, taken in sides]
        if holds.all() or not holds.any():
            return terms[0 if holds.all() else 1][0]
        return arithmetic.add([arithmetic.total(term, taken, len(rows)) for term, taken in terms], len(rows))

    def _name(self, node: Node, rows: Bindings) -> Lowered:
        if node.text in rows.indices:
            return self._index(node, rows)
        if argument := self.argument(node.text, rows):
            return argument
        if node.text == "pi":
            return arithmetic.number(sympy.pi, len(rows))
        if node.text == "inf":
            raise node.error("'inf' can be only a whole bound or a whole side of a constraint", "use a finite number")
        if node.text == "t" and "t" not in self.scope.entries:
            return Lowered(TIME, TIME, None, {"time": Use("t", node)})
        return self.use(*self.element(node, rows), node)

    def _index(self, node: Node, rows: Bindings) -> Lowered:
        codes, other = rows.indices[node.text], self.scope.entries.get(node.text)
        if node.text == "pi" or (other and not other.declaration.domain.indexed):
            raise node.error(f"'{node.text}' is both an index and a value here", "rename the index")
        if codes.shape[1] > 1:
            raise node.error(f"'{node.text}' is a tuple, not a number", "name its parts, as in 'for (i, j) in …'")
        if (codes >= FIRST_LABEL).any():
            raise node.error(f"'{node.text}' is a label, not a number", "labels can only be compared with == or !=")
        return arithmetic.table(codes.reshape(-1))

    def element(self, node: Node, rows: Bindings) -> tuple[Entry, Positions]:
        """The declaration that `x` or `x[…]` names, and the position meant in each row."""
        name, *subscripts = node.children or (node,)
        entry = self.scope.entry(name, rows.indices)
        relation, domain = entry.relation, entry.declaration.domain
        if not domain.indexed:
            if subscripts:
                hint = f"write just '{name.text}', or declare it over a set"
                raise node.error(f"'{name.text}' is a scalar and takes no index", hint)
            return entry, np.zeros(len(rows), dtype=np.int64)
        members = self.key(subscripts, rows)
        if not subscripts or (len(rows) and relation.arity and members.shape[1] != relation.arity):
            cause = f"'{name.text}' takes {counted(relation.arity or 1, 'index', 'indices')}, not {members.shape[1]}"
            over = f" over {domain.name}" if domain.name else ""
            raise node.error(cause, f"it is declared{over} on line {entry.declaration.location.line}")
        positions = relation.find(members)
        if (positions < 0).any():
            row = int(positions.argmin())
            cause = f"there is no {name.text}[{self.scope.labels.key(members[row])}]"
            if where := self.where(rows, row):
                cause += f", which this asks{where}"
            elements = listed(f"[{key}]" for key in domain.keys) or "no elements"
            raise node.error(cause, f"{domain.name or name.text} has {elements}")
        return entry, positions

    def use(self, entry: Entry, positions: Positions, node: Node) -> Lowered:
        item = entry.declaration
        atom = Ref(item.name, positions)
        numbers = entry.term.numbers[positions] if entry.term and entry.term.numbers is not None else None
        if item.kind == "const":
            return Lowered(atom, atom, numbers)
        if item.kind != "let" or entry.term is None:
            nominal = entry.term.uses.get("uncertain") if entry.term else None  # of an input
            through = {"uncertain": Use(nominal.name, node)} if nominal else {}
            return Lowered(atom, atom, None, through | {item.keyword: Use(item.name, node)})
        uses = {kind: Use(use.name, node) for kind, use in entry.term.uses.items()}
        full = self._written_out(entry, positions)
        return arithmetic.checked(Lowered(atom, full, numbers, uses), len(positions))

    def _written_out(self, entry: Entry, positions: Positions) -> Expr:
        assert entry.term is not None and entry.summands is not None
        if entry.summands[positions].sum() > limits.EXPANDED_ROWS:
            cause = f"has more terms in its sums than the limit of {limits.EXPANDED_ROWS:,}, when written out"
            raise RefusalError(cause, f"make '{entry.declaration.name}' an algebraic variable")
        return gather(entry.term.full, positions)

    def operator(self, node: Node, rows: Bindings) -> Lowered:
        if node[0].text == "der":
            return self._derivative(node, rows)
        return self._at_rest(STEADY.admit(self.term(node[1], rows)).full, len(rows), node)

    def _derivative(self, node: Node, rows: Bindings) -> Lowered:
        if node[1].kind not in ("NAME", "element") or self.argument(node[1].text, rows):
            hint = "apply the chain rule, or add a state for it, as for a second derivative"
            raise node[1].error("der takes a state, not an expression", hint)
        entry, positions = self.element(node[1], rows)
        item = entry.declaration
        if item.kind != "state":
            cause = f"der takes a state, not the {noun(item.kind)} '{item.name}'"
            raise node[1].error(cause, f"if it changes by a differential equation, declare it as 'state {item.name}'")
        atom = Der(item.name, positions)
        return Lowered(atom, atom, None, {"der": Use(node.written, node)})

    def _at_rest(self, expr: Expr, size: int, node: Node) -> Lowered:
        """An expression without lets at the operating point. Inputs may become numbers, so each step is checked."""
        if isinstance(expr, Total):
            return arithmetic.total(self._at_rest(expr.body, len(expr.owner), node), expr.owner, size)
        if isinstance(expr, Table):
            return Lowered(expr, expr, expr.numbers)
        if isinstance(expr, Ref):
            entry = self.scope.entries[expr.target]
            item = entry.declaration
            if item.kind == "input":
                return self._at_rest(self._written_out(entry, expr.index), size, node)
            if item.kind in ("state", "algebraic"):
                atom = Steady(item.name, expr.index)
                return Lowered(atom, atom, None, {"steady": Use(node.written, node)})
            return self.use(entry, expr.index, node)
        if not expr.args:
            return arithmetic.number(expr, size)
        return arithmetic.rebuilt(expr, [self._at_rest(argument, size, node) for argument in expr.args], size)

    def entry_of(self, entry: Entry, term: Lowered, node: Node) -> Entry:
        """`entry` with the term that defines it."""
        below = [self.scope.entries[ref.target] for ref in references(term.expr)]
        level = 1 + max((other.level for other in below), default=0)
        if level > limits.NESTING:
            cause = f"lets are nested here deeper than the limit of {limits.NESTING} levels"
            raise node.error(cause, "make some of them algebraic variables")
        return replace(entry, term=term, summands=_summands(term.full, len(entry.relation)), level=level)


def _summands(expr: Expr, size: int) -> Values:
    counts = np.zeros(size)
    for atom in atoms(expr):
        if isinstance(atom, Total):
            counts += np.bincount(atom.owner, 1 + _summands(atom.body, len(atom.owner)), size)
    return counts
