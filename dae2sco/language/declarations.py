"""Sets and declarations, read in an order where each follows those it uses."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from dae2sco.errors import InputError
from dae2sco.language import arithmetic, limits, scope, supplied
from dae2sco.language.arithmetic import Lowered
from dae2sco.language.data import Data, Formula, Supply, evaluated
from dae2sco.language.expressions import Expr, Table, references
from dae2sco.language.lowering import Lowering
from dae2sco.language.model import Declaration, Kind
from dae2sco.language.relations import Bindings, Relation, first_occurrences, first_repeat
from dae2sco.language.scope import Entry, Function, Place, noun
from dae2sco.language.syntax import Node, called_names, free_names
from dae2sco.language.text import counted, listed

_VARIABLE = ("bounds", "guess")
_PARTS = {
    "const": ("definition",),
    "param": ("definition", "bounds"),
    "uncertain": ("bounds",),
    "input": ("definition",),
    "let": ("definition",),
    **dict.fromkeys(("decision", "state", "algebraic"), _VARIABLE),
}
_MISPLACED = {
    "definition": ("a value", "for a starting value write 'guess'; to fix it, write an equation or a constraint"),
    "bounds": (
        "a range",
        "only params, uncertain values and variables have one; limit anything else with 'subject to'",
    ),
    "guess": ("a guess", "only decisions, states and algebraic variables have one"),
}


def _name(statement: Node) -> Node:
    return statement[0 if statement.kind == "set" else 1]


def named_statements(statements: Sequence[Node]) -> dict[str, Node]:
    """The statements that declare a set or a quantity, by name."""
    found: dict[str, Node] = {}
    for statement in statements:
        if statement.kind in ("set", "declaration"):
            name = _name(statement)
            if name.text in scope.RESERVED:
                raise name.error(f"'{name.text}' is built in and cannot be declared", "choose another name")
            if not name.text.isidentifier():
                raise name.error(f"'{name.text}' cannot be a name", "use letters, digits and _")
            first = found.setdefault(unicodedata.normalize("NFKC", name.text), statement)  # as Python compares names
            if first is not statement:
                cause = f"'{name.text}' is already declared, on line {first.location.line}"
                raise name.error(cause, "rename or remove one of the two")
    return {_name(statement).text: statement for statement in found.values()}


def _in_order(statements: Mapping[str, Node]) -> list[str]:
    """A depth-first order, without recursion, as a chain of consts may be long."""

    def uses(name: str) -> list[Node]:
        statement = statements[name]
        rest = replace(statement, children=statement.children[statement.children.index(_name(statement)) + 1 :])
        names = list(free_names(rest))
        for used in names:
            if used.text not in statements and used.text not in ("pi", "inf", "t"):
                raise scope.unknown_name(used, statements)
        names += [used for used in called_names(rest) if used.text in functions]
        return [used for used in reversed(names) if used.text in statements]

    functions = {name for name, statement in statements.items() if statement.part("parameters")}
    done: dict[str, None] = {}
    for root in statements:
        path = {} if root in done else {root: uses(root)}
        while path:
            name = next(reversed(path))
            if not path[name]:
                done[path.popitem()[0]] = None
            elif (used := path[name].pop()).text in path:
                cycle = [*list(path)[list(path).index(used.text) :], used.text]
                cause = f"'{used.text}' is defined in terms of itself: {listed(cycle, 8).replace(', ', ' -> ')}"
                raise used.error(cause, "for an implicit relation, use an algebraic variable and an equation")
            elif used.text not in done:
                path[used.text] = uses(used.text)
    return list(done)


def _function(node: Node, parameters: Node) -> Function:
    name, definition = node[1], node.part("definition")
    if node[0].text != "let" or not definition or node.part("bounds") or node.part("guess"):
        hint = f"write a function as 'let {name.text}(a, b) = …', and an index as {name.text}[S]"
        raise parameters.error(f"the {noun(node[0].text)} '{name.text}' cannot have these arguments", hint)
    if name.text in ("sum", "der", "steady"):
        raise name.error(f"'{name.text}' is built in and cannot be a function of yours", "choose another name")
    names = [item.text for item in parameters.children]
    for position, item in enumerate(parameters.children):
        if item.text in (*scope.RESERVED, *names[:position]):
            raise item.error(f"'{item.text}' is taken and cannot be an argument", "choose another name")
    return Function(tuple(names), definition[0])


def _merged(given: list[float], own: Lowered | None = None) -> Lowered:
    """The constant with these rows, or with those of `own` where they are NaN."""
    doubles = np.array(given, dtype=float) + 0.0  # no negative zero
    formulas: dict[Lowered, list[int]] = {}
    for row, value in enumerate(given):
        if isinstance(value, Formula):
            formulas.setdefault(value.term, []).append(row)
    missing, present = np.flatnonzero(np.isnan(doubles)), np.flatnonzero(~np.isnan(doubles))
    plain = np.setdiff1d(present, [row for rows in formulas.values() for row in rows])
    parts = [(np.array(rows), term.rows(np.zeros(len(rows), dtype=np.int64))) for term, rows in formulas.items()]
    if own:
        parts.append((missing, own.rows(missing) if len(present) else own))
    return arithmetic.assembled([(plain, arithmetic.table(doubles[plain])), *parts], len(given))


class Declarations:
    """Reads the declarations into a scope. `merged` collects what the data supplied, as plain JSON values."""

    def __init__(self, lowering: Lowering, data: Data) -> None:
        self.lowering, self.scope, self.data = lowering, lowering.scope, data
        self.merged: dict[str, Any] = {}
        self._uncertain = 0

    def read(self) -> None:
        for name in _in_order(self.data.statements):
            node = self.data.statements[name]
            if node.kind == "set":
                self.scope.sets[name] = self._set(name, node)
            elif parameters := node.part("parameters"):
                self.scope.functions[name] = _function(node, parameters)
            else:
                self.scope.entries[name] = self._entry(name, node)

    def _set(self, name: str, node: Node) -> Relation:
        definition, within, labels = node.part("definition"), node.part("within"), self.scope.labels
        source = Supply(None, lambda _: (definition or node).location)
        if name in self.data.supplies:
            source = self.data.supplies[name][-1]
            relation = Relation(labels.encode(supplied.members(name, source)), labels)
            if (row := first_repeat(relation.codes)) is not None:
                raise source.error(f"'{name}' has {labels.key(relation.codes[row])} twice", "remove one", row)
        elif definition:
            relation = self.lowering.relation(definition[0])
        elif name in self.data.implied:
            tables = self.data.implied[name]
            source = Supply([member for table in tables for member in table.value], lambda _: tables[0].locate(None))
            codes = labels.encode(supplied.members(name, source))
            relation = Relation(codes[first_occurrences(codes)], labels)
        else:
            hint = f"write 'set {name} = …', or give its members in a data file with --data"
            raise node[0].error(f"the set '{name}' has no members given", hint)
        relation = replace(self._inside(relation, name, within[0], source) if within else relation, name=name)
        if name in self.data.supplies or not definition:
            self.merged[name] = [list(member) if len(member) > 1 else member[0] for member in relation.domain.members]
        return relation

    def _inside(self, relation: Relation, name: str, within: Node, source: Supply) -> Relation:
        """Checks `set S in A * B`, without forming the product."""
        factors = self.lowering.factors(within)
        arity = sum(factor.arity for factor in factors) if all(factor.arity for factor in factors) else 0
        if not len(relation):
            return replace(relation, codes=np.empty((0, arity)))
        if arity and arity != relation.arity:
            cause = f"the members of '{name}' have {counted(relation.arity, 'part')}, not {arity}"
            raise source.error(cause, f"it is declared in {within.written}")
        start = 0
        for factor in factors:
            part = relation.codes[:, start : start + (factor.arity or 1)]
            if (outside := factor.find(part) < 0).any():
                row, key = int(outside.argmax()), self.scope.labels.key
                cause = f"'{name}' has {key(relation.codes[row])}, which is not in {within.written}"
                raise source.error(cause, f"add {key(part[row])} to {factor.name or 'that set'}, or correct it", row)
            start += factor.arity
        return relation

    def _entry(self, name: str, node: Node) -> Entry:
        kind = cast(Kind, node[0].text)
        for part, (what, hint) in _MISPLACED.items():
            if (found := node.part(part)) and part not in _PARTS[kind]:
                hint = f"it has only a range: uncertain {name} in [low, high]" if node[0].text == "uncertain" else hint
                raise found.error(f"the {noun(kind)} '{name}' cannot have {what}", hint)
        rows, relation = self.lowering.domain(node.part("domain"))
        if node[0].text == "uncertain":
            item = Declaration(name, "param", relation.domain, node[1].location, node.description, uncertain=True)
            return Entry(self._ranged(item, node, rows, relation), relation)
        item = Declaration(name, kind, relation.domain, node[1].location, node.description)
        if kind in ("let", "input"):
            return self._defined(Entry(item, relation), node, rows)
        if kind in ("const", "param"):
            term = self._values(item, node, rows, relation)
            item = replace(item, values=term.values)
            if kind == "const":
                return Entry(replace(item, definition=term.expr, length=self._length(term.expr)), relation, term)
        if bounds := node.part("bounds"):
            item = self._bounded(item, bounds, rows, relation)
        if guess := node.part("guess"):
            item = replace(item, guess=self._value(name, guess[0], rows, relation, scope.GUESS).expr)
        return Entry(item, relation)

    def _length(self, value: Expr) -> float:
        if value.is_Rational or isinstance(value, Table):
            return 0
        size = arithmetic.measure(value)
        below = sum(self.scope.entries[ref.target].declaration.length for ref in references(value))
        return (50 + size.operations + below) * size.degree

    def _ranged(self, item: Declaration, node: Node, rows: Bindings, relation: Relation) -> Declaration:
        """An uncertain value with its range. An element that `--set` fixes has that value as both ends."""
        bounds = node.part("bounds")
        if not bounds or any(map(self.lowering.infinity, bounds.children)):
            hint = f"write 'uncertain {item.name} in [low, high]', with two finite ends"
            raise (bounds or node[1]).error(f"the uncertain value '{item.name}' has no finite range", hint)
        self._uncertain += len(relation)
        if self._uncertain > limits.UNCERTAIN:
            cause = f"the model has more uncertain values than the limit of {limits.UNCERTAIN}"
            raise node[1].error(cause, "let one uncertain factor scale many consts")
        fixed = self._supplied(item.name, relation)
        if item.name in self.data.supplies:
            self._record(item, fixed)
        self._bounded(replace(item, values=np.array(fixed)), bounds, rows, relation)
        low, high = (
            _merged(fixed, self._value(item.name, end, rows, relation, scope.RANGE)) for end in bounds.children
        )
        assert low.values is not None and high.values is not None
        middle = np.clip(low.values / 2 + high.values / 2, low.values, high.values)
        return replace(item, values=middle, lower=low.expr, upper=high.expr)

    def _defined(self, entry: Entry, node: Node, rows: Bindings) -> Entry:
        item, definition = entry.declaration, node.part("definition")
        if definition is None:
            what = "nominal value" if item.kind == "input" else "expression"
            raise node[1].error(f"the {item.kind} '{item.name}' has no {what}", "add '= …'")
        place = scope.NOMINAL if item.kind == "input" else scope.LET
        term = self._value(item.name, definition[0], rows, entry.relation, place)
        return self.lowering.entry_of(replace(entry, declaration=replace(item, definition=term.expr)), term, node[1])

    def _value(self, name: str, node: Node, rows: Bindings, relation: Relation, place: Place) -> Lowered:
        """An expression over the rows, or a list of constants in their order."""
        if node.kind != "list":
            return place.admit(self.lowering.term(node, rows))
        if not relation.domain.indexed:
            raise node.error(f"'{name}' is a scalar, but is given a list", f"declare it over a set, as {name}[S]")
        in_list = Place("a list", (), "a list holds numbers and consts; otherwise write an expression of the index")
        entries = evaluated(self.lowering, node, in_list)
        supply = Supply(entries, lambda position: (node if position is None else node[position]).location)
        return _merged(supplied.values(name, supply, relation))

    def _supplied(self, name: str, relation: Relation) -> list[float]:
        """For each element, the value from the last supply that gives one, or else NaN."""
        values = [math.nan] * len(relation)
        for supply in reversed(self.data.supplies.get(name, [])):
            earlier = supplied.values(name, supply, relation)
            values = [old if math.isnan(new) else new for old, new in zip(earlier, values, strict=True)]
            if not any(map(math.isnan, values)):
                break
        return values

    def _values(self, item: Declaration, node: Node, rows: Bindings, relation: Relation) -> Lowered:
        """The supplied values of a const or a param, with the model's own for those that are not supplied."""
        given, supplies = self._supplied(item.name, relation), self.data.supplies.get(item.name, [])
        missing, own = np.flatnonzero(np.isnan(given)), None
        if (definition := node.part("definition")) and (len(missing) or not supplies):
            place = scope.CONST if item.kind == "const" else scope.DEFAULT
            own = self._value(item.name, definition[0], rows, relation, place)
        elif len(missing):
            raise self._missing(item, missing.tolist(), supplies)
        term = _merged(given, own)
        if supplies and term.numbers is not None:
            is_plain = item.kind == "param" or term.numbers.are_decimals
            self._record(item, term.numbers.doubles.tolist() if is_plain else given)
        return term

    def _record(self, item: Declaration, values: list[float]) -> None:
        """Keeps the values that are not NaN, in a form that reads back exactly."""
        entries = [f"={value.text}" if isinstance(value, Formula) else value for value in values]
        if not item.domain.indexed:
            self.merged[item.name] = entries[0]
        elif item.uncertain or any(map(math.isnan, values)):
            self.merged[item.name] = {item.domain.keys[row]: entries[row] for row in np.flatnonzero(~np.isnan(values))}
        else:
            self.merged[item.name] = entries

    def _missing(self, item: Declaration, rows: list[int], supplies: list[Supply]) -> InputError:
        if not supplies:
            hint = f"add '= …', or give it in a data file with --data, or with --set {item.name}=…"
            return InputError(f"the {item.kind} '{item.name}' has no value", item.location, hint)
        cause = f"no value for {listed(item.domain.label(item.name, row) for row in rows)}"
        return supplies[-1].error(cause, "give every element a value; a missing one is never taken as zero")

    def _bounded(self, item: Declaration, bounds: Node, rows: Bindings, relation: Relation) -> Declaration:
        place = scope.RANGE if item.kind == "param" else scope.BOUND
        exprs, ends = [], []
        for side, sign in zip(bounds.children, (-1, 1), strict=True):
            if self.lowering.infinity(side) == -sign:
                raise side.error(f"no value of '{item.name}' is within this bound", "write [-inf, inf] for no bounds")
            term = None if self.lowering.infinity(side) else self._value(item.name, side, rows, relation, place)
            exprs.append(term and term.expr)
            ends.append(np.full(len(rows), sign * np.inf) if term is None or term.values is None else term.values)
        lower, upper = ends
        if (lower > upper).any():
            row = int((lower > upper).argmax())
            cause = f"the lower bound of {item.domain.label(item.name, row)}, {lower[row]:g}, is above the upper"
            raise bounds.error(f"{cause}, {upper[row]:g}", "write [lower, upper]")
        if item.values is not None and (outside := (item.values < lower) | (item.values > upper)).any():
            row = int(outside.argmax())
            cause = f"{item.domain.label(item.name, row)} = {item.values[row]:.15g} is outside its range"
            raise bounds.error(
                f"{cause} [{lower[row]:.15g}, {upper[row]:.15g}]", "change the value, or widen the range"
            )
        return replace(item, lower=exprs[0], upper=exprs[1])
