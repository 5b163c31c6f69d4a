"""Reads calls of built-in functions and of the model's own. For a function that is lacking, it says what to write."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from dae2sco.errors import InputError
from dae2sco.language import arithmetic, limits, piecewise
from dae2sco.language.arithmetic import Lowered
from dae2sco.language.cancelling import with_domain
from dae2sco.language.expressions import FUNCTIONS, Positions
from dae2sco.language.loops import Loops
from dae2sco.language.relations import Bindings
from dae2sco.language.scope import TABLE, Entry, Scope
from dae2sco.language.syntax import Node
from dae2sco.language.text import counted, suggestion

_ARGUMENTS = dict.fromkeys((*FUNCTIONS, "abs", "sum", "der", "steady"), 1) | {"atan2": 2, "clip": 3, "interp": 3}
_KNOWN = (*_ARGUMENTS, "min", "max")
_ROW = "#call"  # an index inside a function: the row of the call
NO_JUMPS = (
    "the equations must be continuous. A ramp in place of a jump is another system, which may recover more easily"
)
_NO_DELAYS = "delays cannot be proved. Lags in place of one are another system, which may be stable where this is not"
_JUMPING = ("sign", "sgn", "signum", "heaviside", "step", "floor", "ceil", "round", "mod")
_LACKING = {
    **dict.fromkeys(_JUMPING, ("jumps", NO_JUMPS)),
    **dict.fromkeys(("delay", "delayed", "deadtime"), ("is a delay", _NO_DELAYS)),
}
_ELSEWHERE = {
    **dict.fromkeys(("sat", "saturate", "saturation", "clamp", "limit"), "write clip(x, low, high)"),
    **dict.fromkeys(("if", "ifelse", "if_else", "where"), "write A if CONDITION else B, or use min, max or clip"),
    **dict.fromkeys(("table", "lookup", "interp1"), "write interp(x, xs, ys)"),
    "deadband": "write x - clip(x, -width, width)",
    "pow": "write x^y",
    "log10": "write log(x) / log(10)",
}


class Applying(Loops):
    """The part of reading an expression that deals in calls. A function's body is read anew at each call."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self._calls: list[tuple[Node, Mapping[str, Lowered]]] = []  # the bodies being read, with their arguments
        self._expansions = 0

    @abstractmethod
    def term(self, node: Node, rows: Bindings) -> Lowered: ...

    @abstractmethod
    def use(self, entry: Entry, positions: Positions, node: Node) -> Lowered:
        """These elements of a declaration."""

    @abstractmethod
    def operator(self, node: Node, rows: Bindings) -> Lowered:
        """A call of `der` or `steady`."""

    def is_argument(self, name: str) -> bool:
        return bool(self._calls) and name in self._calls[-1][1]

    def argument(self, name: str, rows: Bindings) -> Lowered | None:
        """What a name stands for, if it is an argument of the function that is being read."""
        if not self.is_argument(name):
            return None
        if _ROW not in rows.indices:
            raise arithmetic.RefusalError("is an argument, which a set cannot use", "pass it to a filter: 'if …'")
        return self._calls[-1][1][name].rows(rows.indices[_ROW][:, 0].astype(np.int64))

    def call(self, node: Node, rows: Bindings) -> Lowered:
        name, loops, size = node[0].text, node.part("loops"), len(rows)
        given, function = node.children[1 : -1 if loops else None], self.scope.functions.get(name)
        if not function and name not in _KNOWN:
            raise self._unknown(node)
        if (loops and (function or name not in ("sum", "min", "max"))) or (name == "sum" and not loops):
            cause = f"{name} takes no 'for'" if loops else "this sum has no 'for'"
            raise node.error(cause, "write a sum as sum(x[i] for i in S)")
        count = len(function.parameters) if function else 1 if loops else _ARGUMENTS.get(name, max(2, len(given)))
        if len(given) != count:
            wanted = "one argument" if count == 1 else counted(count, "argument")
            hint = "write decimals with a point" if len(given) > count else "separate them with commas"
            raise node.error(f"{name} takes {wanted}, not {len(given)}", hint)
        if function:
            return self._expanded(function.body, dict(zip(function.parameters, given, strict=True)), rows)
        if loops:
            inner = self.extend(rows, loops)
            body = self.term(given[0], inner)
            if name == "sum":
                return arithmetic.total(body, inner.parent, size)
            return piecewise.extreme_over(f"f{name}", body, inner.parent, size)
        if name in ("der", "steady"):
            return self.operator(node, rows)
        if name == "interp":
            xs, ys = ([*map(TABLE.admit, self._column(given[1], rows))], self._column(given[2], rows))
            value = self.term(given[0], rows)
            return with_domain(piecewise.interp(value, xs, ys, size), [value, *ys])
        terms = [self.term(item, rows) for item in given]
        return with_domain(_applied(name, terms, size), terms)

    def _column(self, node: Node, rows: Bindings) -> list[Lowered]:
        """The entries of a list, or all elements of an indexed declaration."""
        if node.kind == "list":
            return [self.term(item, rows) for item in node.children]
        entry = self.scope.entry(node) if node.kind == "NAME" and not self.argument(node.text, rows) else None
        if entry is None or not entry.declaration.domain.indexed:
            raise node.error(f"'{node.written}' is no table", "write a list in [ ], or the name of an indexed const")
        arithmetic.check_length(10 * len(entry.relation))
        return [self.use(entry, np.full(len(rows), position), node) for position in range(len(entry.relation))]

    def _expanded(self, body: Node, given: Mapping[str, Node], rows: Bindings) -> Lowered:
        """A function's body for these arguments. An argument that is an index stays an index, so it may be a label."""
        self._expansions = self._expansions + 1 if self._calls else 0
        arithmetic.check_length(10 * self._expansions)
        if body.depth + sum(1 + other.depth for other, _ in self._calls) > limits.NESTING:
            cause = f"is nested deeper than the limit of {limits.NESTING} levels, with its functions written out"
            raise arithmetic.RefusalError(cause, "make some of their values algebraic variables")
        indices = {
            name: rows.indices[item.text]
            for name, item in given.items()
            if item.kind == "NAME" and item.text in rows.indices
        }
        self._calls.append((body, {name: self.term(item, rows) for name, item in given.items() if name not in indices}))
        try:
            numbers = np.arange(len(rows))
            return self.term(body, Bindings(numbers, indices | {_ROW: numbers[:, None].astype(float)}))
        finally:
            self._calls.pop()

    def _unknown(self, node: Node) -> InputError:
        name, word = node[0], node[0].text.lower()
        if name.text in self.scope.entries:
            delayed = node[1].kind == "sum" and node[1][0].text == "t"
            hint = f"write an index as {name.text}[…], and a product as {name.text} * (…)"
            return name.error(f"unknown function '{name.text}'", _NO_DELAYS if delayed else hint)
        if word in _LACKING:
            return name.error(f"'{name.text}' is outside the language, since it {_LACKING[word][0]}", _LACKING[word][1])
        known = (*_KNOWN, *self.scope.functions)
        similar = suggestion({"ln": "log"}.get(word, name.text), known, f"the functions are {', '.join(known)}")
        return name.error(f"unknown function '{name.text}'", _ELSEWHERE.get(word, similar))


def _applied(name: str, terms: Sequence[Lowered], size: int) -> Lowered:
    match name:
        case "min" | "max":
            return piecewise.extreme(f"f{name}", terms, size)
        case "clip":
            return piecewise.clip(terms[0], terms[1], terms[2], size)
        case "atan2":
            return piecewise.atan2(terms[0], terms[1], size)
    return arithmetic.call("fabs" if name == "abs" else name, terms, size)
