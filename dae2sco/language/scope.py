"""The names that a model has declared so far, and what each place in it may use."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from dae2sco.errors import InputError
from dae2sco.language.arithmetic import Lowered
from dae2sco.language.constants import Values
from dae2sco.language.expressions import FUNCTIONS
from dae2sco.language.model import Declaration
from dae2sco.language.relations import Labels, Relation
from dae2sco.language.syntax import Node
from dae2sco.language.text import suggestion

RESERVED = ("pi", "inf", *FUNCTIONS)
_NOUNS = {
    "uncertain": "uncertain value",
    "algebraic": "algebraic variable",
    "der": "derivative",
    "steady": "steady value",
}


@dataclass(frozen=True, eq=False)
class Entry:
    """A declaration with its rows, and for a const, a let or an input the term that defines it."""

    declaration: Declaration
    relation: Relation
    term: Lowered | None = None
    summands: Values | None = None  # how many terms the sums in each row of `term` have
    level: int = 0  # the longest chain of lets below this one


@dataclass(frozen=True)
class Function:
    parameters: tuple[str, ...]
    body: Node


@dataclass
class Scope:
    labels: Labels = field(default_factory=Labels)
    sets: dict[str, Relation] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)

    @property
    def declarations(self) -> dict[str, Declaration]:
        return {name: entry.declaration for name, entry in self.entries.items()}

    def entry(self, name: Node, indices: Iterable[str] = ()) -> Entry:
        if name.text in self.functions:
            hint = f"give it its arguments, as in {name.text}({', '.join(self.functions[name.text].parameters)})"
            raise name.error(f"'{name.text}' is a function", hint)
        if name.text in self.sets:
            hint = f"loop over it, as in sum(x[i] for i in {name.text})"
            raise name.error(f"'{name.text}' is a set, not a value", hint)
        if name.text not in self.entries:
            raise unknown_name(name, [*self.entries, *indices])
        return self.entries[name.text]


def unknown_name(name: Node, known: Iterable[str]) -> InputError:
    if name.text in FUNCTIONS:
        return name.error(f"'{name.text}' is a function", f"give it an argument, as in {name.text}(x)")
    similar = [other for other in (*known, "pi") if len(name.text) > 1 or len(other) == 1]
    hint = suggestion(name.text, similar, f"declare it, or if it is an index, add 'for {name.text} in SET'")
    return name.error(f"unknown name '{name.text}'", hint)


def noun(kind: str) -> str:
    """A kind of quantity in words."""
    return _NOUNS.get(kind, kind)


@dataclass(frozen=True)
class Place:
    """Where an expression stands, and the kinds of quantity that it may depend on besides consts."""

    name: str
    kinds: tuple[str, ...]
    hint: str

    def admit(self, term: Lowered) -> Lowered:
        """The term, or an error if it depends on something that this place does not allow."""
        for kind, (name, node) in sorted(term.uses.items(), key=lambda item: item[1].node.start):
            if kind not in self.kinds:
                through = "" if name in (node.written, node.written.partition("[")[0]) else f" (through {node.written})"
                hint = _HINTS.get(kind, self.hint) if "param" in self.kinds or kind == "time" else self.hint
                raise node.error(f"{self.name} cannot use the {noun(kind)} '{name}'{through}", hint)
        return term


AS_A_PARAM = "make it a param: each solve then proves the operating point of one value, and of no other"
_HINTS = {
    "time": "only the values in a 'during' line, and 'always', may use t",
    "uncertain": f"the operating point cannot depend on it. State a limit with 'always' or 'finally'; or {AS_A_PARAM}",
}
_FIXED = ("param", "uncertain", "decision")
_MOVING = (*_FIXED, "state", "algebraic", "input", "steady")
_CERTAIN = tuple(kind for kind in _MOVING if kind != "uncertain")
_NO_DERIVATIVE = "use the right-hand side of its equation instead"

CONST = Place("a const", (), "a const is made of numbers and other consts; for anything else use 'let'")
DEFAULT = Place("a param's default", (), "use numbers and consts; for a value that follows a param use 'let'")
RANGE = Place("a range", (), "use numbers and consts")
INDEX = Place("an index, a set or a filter", (), "these are fixed at compile time: use indices, numbers and consts")
TABLE = Place("the x of a table", (), "use numbers and consts; to move a table, move its first argument")
SETTING = Place("an option", (), "use numbers and consts")
BOUND = Place("a bound", ("param",), "bounds hold consts and params; write anything else with 'subject to'")
GUESS = Place("a guess", ("param", "uncertain"), "a guess holds consts and params")
NOMINAL = Place("an input's nominal value", _FIXED, "use consts, params and decisions")
DURATION = Place("a duration", _FIXED, "use consts, params and decisions")
INPUT = Place("an input's value", (*_FIXED, "steady"), "for the value at the operating point, write steady(…)")
TIMED_INPUT = Place(INPUT.name, (*INPUT.kinds, "time"), INPUT.hint)
JUMP = Place("a jump", _MOVING, _NO_DERIVATIVE)
EQUATION = Place("an equation", (*_MOVING, "der"), "")
OBJECTIVE = Place("the objective", _CERTAIN, "derivatives are zero at the operating point")
CONSTRAINT = Place("a constraint", _CERTAIN, OBJECTIVE.hint)
ALWAYS = Place("'always'", (*_MOVING, "time"), _NO_DERIVATIVE)
FINALLY = Place("'finally'", _MOVING, "derivatives are zero at rest")
REGION = Place("a region", _MOVING, _NO_DERIVATIVE)
LYAPUNOV = Place("a Lyapunov function", _MOVING, _NO_DERIVATIVE)
STEADY = Place("steady( )", _MOVING, OBJECTIVE.hint)
LET = Place("a let", (*_MOVING, "der", "time"), "")
