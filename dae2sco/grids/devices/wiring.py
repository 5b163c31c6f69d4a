"""Joins the devices of one unit, and writes out their blocks.

Only what the unit's current and its rotor depend on is written, and each condition is decided for this unit. So a time
constant of zero, or a flag that is off, leaves no state behind. In the text, `OWN` stands for the prefix of a device's
names, and `MEMBERS` for the set of units that share that text.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from math import isfinite, pi

import casadi as ca

from dae2sco.errors import InputError
from dae2sco.grids.devices.library import SIGNALS, Diagram, Instance, Library
from dae2sco.grids.devices.terms import ARGUMENTS, ONE, ZERO, Precedence, Term, called, number, operated
from dae2sco.language.loops import COMPARISONS
from dae2sco.language.syntax import Node
from dae2sco.language.text import counted, suggestion
from dae2sco.runtime.model.numeric import SX

OWN, MEMBERS = "§", "¶"
APPROACH = "0.001"  # seconds: the time constant with which an anti-windup state approaches its limit
ROOM = 1e-4  # the distance that a limited quantity must keep from its limits at rest
TOUCHING = 3 * ROOM  # a limit that needs widening by no more than this counts as reached, not as violated
_DEEPEST = 16  # blocks within blocks
_COMPARISONS = COMPARISONS | {"=": COMPARISONS["=="]}
_PRIMITIVES = ARGUMENTS | {"limit": 3, "slew": 3, "hold": 4, "voltage": 1, "balanced": 1, "centre": 1}


@dataclass(frozen=True)
class Terminal:
    """What a unit's devices can read besides signals. If it is `lost`, its states return to rest while off line."""

    constants: Mapping[str, float]
    variables: Mapping[str, Term]
    voltages: Mapping[int, complex]
    lost: bool = False


@dataclass
class DeviceText:
    """One device of a unit as statements, with its data and the text of each signal that it gives."""

    instance: Instance
    lines: list[str] = field(default_factory=list)
    data: dict[str, float] = field(default_factory=dict)
    signals: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Unknown:
    """A variable, whose value at rest goes into its device's data under `name`."""

    owner: DeviceText
    name: str
    symbol: SX
    guess: float


@dataclass(frozen=True)
class Limited:
    owner: DeviceText
    name: str
    value: SX
    ends: tuple[SX, SX]


@dataclass(frozen=True)
class Requirement:
    """What a record asks for and its device cannot do. The device still runs without one that is `optional`."""

    what: str
    optional: bool


class Circuit:
    """`widened` says by how much each end of a limit is widened, by device, limit and side."""

    def __init__(
        self,
        library: Library,
        devices: list[Instance],
        terminal: Terminal,
        widened: Mapping[tuple[str, str, int], float],
    ) -> None:
        self.library, self.terminal, self.widened = library, terminal, widened
        self.unknowns: list[Unknown] = []
        self.set_points: list[SX] = []
        self.residuals: list[SX] = []
        self.limits: list[Limited] = []
        self.waiting: list[Callable[[], None]] = []
        self._providers = {signal: instance for instance in devices for signal in instance.diagram.signals}
        self._scopes: dict[str, _Scope] = {}
        self._place = devices[0].place

    @property
    def written(self) -> list[DeviceText]:
        return [scope.owner for scope in self._scopes.values() if scope.owner.signals]

    def signal(self, name: str) -> Term | None:
        if name not in self._providers and name not in self.library.defaults:
            return None
        scope = self._scope(self._providers.get(name) or Instance(self.library.defaults[name], {}, self._place))
        term = scope.named(scope.diagram.declarations[name][1])
        scope.owner.signals[name] = term.text
        return ZERO if term.text == "0" else Term(f"{name}[g]", term.value)

    def unmet(self, instance: Instance) -> list[Requirement]:
        scope, needs = self._scope(instance), []
        for statement in instance.diagram.of_kind("constraint"):
            label = statement.part("label")
            if not scope.holds(statement[bool(label)]):
                optional = label is not None and label[0].text == "optional"
                needs.append(Requirement(statement.description or statement.written, optional))
        return needs

    def finish(self) -> None:
        """Writes the equation of each state that has been used."""
        while self.waiting:
            self.waiting.pop(0)()

    def _scope(self, instance: Instance) -> "_Scope":
        if instance.diagram.name not in self._scopes:
            self._scopes[instance.diagram.name] = _Scope(self, DeviceText(instance), instance.diagram, "", {}, 0)
        return self._scopes[instance.diagram.name]


class _Scope:
    """A device, or one use of a block in it, whose names begin with `path`."""

    def __init__(
        self,
        circuit: Circuit,
        owner: DeviceText,
        diagram: Diagram,
        path: str,
        inputs: Mapping[str, Callable[[], Term]],
        depth: int,
    ) -> None:
        self.circuit, self.owner, self.diagram = circuit, owner, diagram
        self._path, self._inputs, self._depth = path, inputs, depth
        self._known: dict[str, Term] = {}
        self._open: dict[str, Term | None] = {}  # lets being read, each with its variable if it is in a loop
        self._taken: set[str] = set()

    def named(self, node: Node) -> Term:
        name, terminal = node.text, self.circuit.terminal
        if name in self._known:
            return self._known[name]
        if name in self._inputs:
            return self._let(name, self._inputs[name])
        if statement := self.diagram.declarations.get(name):
            return self._declared(name, statement)
        if name in terminal.constants:
            return self._datum(name, terminal.constants[name])
        if name in ("pi", "inf"):
            return Term(name, ca.SX(pi if name == "pi" else float(name)), True)
        if term := terminal.variables.get(name) or (name in SIGNALS and self.circuit.signal(name)):
            return term
        known = [*self.diagram.declarations, *terminal.constants, *terminal.variables, *SIGNALS]
        cause = f"no device of this unit gives '{name}'" if name in SIGNALS else f"unknown name '{name}'"
        place = self.owner.instance.place if name in SIGNALS else node.location
        raise InputError(cause, place, suggestion(name, set(known) - {name}, "check the unit's devices"))

    def _declared(self, name: str, statement: Node) -> Term:
        kind, definition = statement[0].text, statement.part("definition")
        if kind in ("let", "const") and definition:
            return self._let(name, lambda: self.term(definition[0], name))
        if kind == "const" and not self._path:
            return self._datum(name, self.owner.instance.constants[name])
        if kind == "state" and name in self.diagram.rates:
            factor, right = self.diagram.rates[name]
            time = self._constant(factor) if factor else ONE
            kind = "state" if float(time.value) else "algebraic"
            self.circuit.waiting.append(lambda: self._equation(name, time, self.term(right, name)))
        elif kind != "decision":
            raise statement.error(f"'{name}' has no value or equation", "give it one; see docs/devices.md")
        guess = statement.part("guess")
        self._known[name] = self._variable(kind, name, self._number(guess[0]) if guess else 0.0)
        return self._known[name]

    def _datum(self, name: str, value: float) -> Term:
        self.owner.data[name] = value
        return Term(f"{OWN}{name}[g]", ca.SX(value), True)

    def _variable(self, kind: str, name: str, guess: float) -> Term:
        name, symbol = self._path + name, ca.SX.sym(name)
        self.circuit.unknowns.append(Unknown(self.owner, f"{name}_0", symbol, guess))
        if kind == "decision":
            self.circuit.set_points.append(symbol)
        self.owner.lines.append(f"{kind} {OWN}{name}[g in {MEMBERS}] guess {OWN}{name}_0[g]")
        return Term(f"{OWN}{name}[g]", symbol)

    def _let(self, name: str, make: Callable[[], Term]) -> Term:
        """A named expression. One that depends on itself, in an algebraic loop, becomes an algebraic variable."""
        if name in self._open:
            self._open[name] = variable = self._open[name] or self._variable("algebraic", name, 1.0)
            return variable
        self._open[name] = None
        term, full = make(), OWN + self._path + name
        if looped := self._open.pop(name):
            self.owner.lines.append(f"{looped.text} = {term.text} for g in {MEMBERS}")
            self.circuit.residuals.append(looped.value - term.value)
            term = looped
        elif term.constant and not (isfinite(float(term.value)) or term.text in ("inf", "-inf")):
            cause = f"the constants of this {self.owner.instance.diagram.name} give no number for {self._path}{name}"
            raise InputError(cause, self.owner.instance.place, f"it is {term.text.replace(OWN, '').replace('[g]', '')}")
        elif term.precedence < Precedence.NAME and not (term.constant and name in self._inputs) and not term.infinite:
            self.owner.lines.append(f"{'const' if term.constant else 'let'} {full}[g in {MEMBERS}] = {term.text}")
            term = replace(term, text=f"{full}[g]", precedence=Precedence.NAME)
        self._known[name] = term
        return term

    def _equation(self, name: str, time: Term, right: Term) -> None:
        state = self._known[name]
        self.circuit.residuals.append(right.value)
        if self.circuit.terminal.lost and float(time.value):
            parked = operated(time, "*", Term(f"steady({state.text}) - {state.text}", 0, False, Precedence.SUM))
            text = (
                f"online[g] * {right.within(Precedence.POWER)} + (1 - online[g]) * {parked.within(Precedence.PRODUCT)}"
            )
            right = replace(right, text=text)
        left = operated(time, "*", Term(f"der({state.text})", 0)).text if float(time.value) else "0"
        self.owner.lines.append(f"{left} = {right.text} for g in {MEMBERS}")

    def _constant(self, node: Node) -> Term:
        if not (term := self.term(node, "")).constant:
            raise node.error("this must be made of consts", "for a limit on a variable use limit, clip, min or max")
        return term

    def _number(self, node: Node) -> float:
        if not (value := self.term(node, "").value).is_constant():
            raise node.error("a guess cannot use a variable", "use consts, such as v0, p0 and q0")
        return float(value)

    def holds(self, node: Node) -> bool:
        if node.kind in ("any", "all"):
            return (any if node.kind == "any" else all)(self.holds(child) for child in node.children)
        if node.kind == "not":
            return not self.holds(node[0])
        if node.kind != "chain" or len(node.children) != 3 or node[1].text not in _COMPARISONS:
            raise node.error("this is not a comparison of two consts", "write one such as T > 0")
        return bool(_COMPARISONS[node[1].text](*(float(self._constant(node[side]).value) for side in (0, 2))))

    def term(self, node: Node, owner: str) -> Term:
        """An expression of the device. The blocks and limits in it are named after `owner`."""
        match node.kind:
            case "NUMBER":
                return number(node.text)
            case "NAME":
                return self.named(node)
            case "conditional":
                return self.term(node[0] if self.holds(node[1]) else node[2], owner)
            case "signed":
                return operated(ZERO, node[0].text, self.term(node[1], owner))
            case "power":
                return operated(self.term(node[0], owner), "^", self.term(node[1], owner))
            case "sum" | "product":
                term = self.term(node[0], owner)
                for sign, operand in zip(node.children[1::2], node.children[2::2], strict=True):
                    term = operated(term, sign.text, self.term(operand, owner))
                if term.constant and not isfinite(float(term.value)) and "inf" not in term.text:
                    return self._let(owner + "_", lambda: term)
                return term
            case "call":
                return self._call(node, owner)
        raise node.error("a device cannot hold this expression", "see docs/devices.md")

    def _fresh(self, name: str) -> str:
        name = next(each for n in count(1) if (each := name + f"{n}" * (n > 1)) not in self._taken)
        self._taken.add(name)
        return self._path + name

    def _call(self, node: Node, owner: str) -> Term:
        name, given = node[0].text, node.children[1:]
        block = None if name in _PRIMITIVES else self.circuit.library.block(name)
        if not block and name not in _PRIMITIVES:
            raise node[0].error(f"there is no block '{name}'", suggestion(name, _PRIMITIVES, "see docs/devices.md"))
        if len(given) != (wanted := len(block.given("input")) if block else _PRIMITIVES[name]):
            raise node.error(f"{name} takes {counted(wanted, 'argument')}, not {len(given)}", "see docs/devices.md")
        if block:
            if "y" not in block.declarations or self._depth > _DEEPEST:
                raise node[0].error(f"the block '{name}' uses itself, or has no output", "its output is 'let y = …'")
            makers = {
                key: partial(self.term, item, owner) for key, item in zip(block.given("input"), given, strict=True)
            }
            inner = _Scope(self.circuit, self.owner, block, f"{self._fresh(owner)}_", makers, self._depth + 1)
            return inner.term(block.declarations["y"].part("definition")[0], "y")  # type: ignore[index]
        arguments = [self.term(item, owner) for item in given]
        if name == "voltage":
            return self._voltage(self._constant(given[0]))
        if name == "balanced":
            return self._balanced(arguments[0], self._fresh(f"{owner}_at_rest"))
        if name == "centre":
            adjustable = any(ca.depends_on(ca.SX(arguments[0].value), each) for each in self.circuit.set_points)
            return called("steady", arguments) if adjustable else ZERO
        if name == "slew":
            return replace(called("clip", arguments), value=arguments[0].value)
        if name in ("limit", "hold"):
            return self._limited(name == "hold", arguments, self._fresh(f"{owner}_limit"))
        return called(name, arguments)

    def _balanced(self, error: Term, name: str) -> Term:
        """Constrains a control error to be zero at rest, where no integrator would make it so."""
        self.circuit.residuals.append(error.value)
        self.owner.lines.append(f"subject to {OWN}{name}: {error.text} = 0 for g in {MEMBERS}")
        return error

    def _moved(self, name: str, by: float) -> Term:
        """How far a limit is widened: a const if the dispatch only reaches it, else a decision (see move_limits)."""
        if by <= TOUCHING:
            return self._datum(name, by)
        self.owner.data[f"{name}_0"] = by
        most = f"{OWN}{name}_0[g]"
        self.owner.lines.append(f"decision {OWN}{name}[g in {MEMBERS}] in [0, move_limits * {most}] guess {most}")
        return Term(f"{OWN}{name}[g]", ca.SX(by))

    def _voltage(self, bus: Term) -> Term:
        if (phasor := self.circuit.terminal.voltages.get(int(bus.value))) is None:
            cause = f"this {self.owner.instance.diagram.name} measures at bus {int(bus.value)}, which is not in service"
            raise InputError(cause, self.owner.instance.place, "give a bus of the case, or 0 for the unit's own")
        return Term(f"sqrt(vr[{bus.text}]^2 + vi[{bus.text}]^2)", ca.SX(abs(phasor)), False, Precedence.CALL)

    def _limited(self, held: bool, arguments: list[Term], name: str) -> Term:
        """A limiter. It is constrained to be inactive at rest, so its value there is that of its input."""
        value, *ends = arguments[held:]
        self.circuit.limits.append(Limited(self.owner, name, value.value, (ends[0].value, ends[1].value)))
        for side, (word, sign) in enumerate((("lowered", "-"), ("raised", "+"))):
            if by := self.circuit.widened.get((self.owner.instance.diagram.name, name, side)):
                ends[side] = operated(ends[side], sign, self._moved(f"{name}_{word}", by))
        low, high = ("" if end.infinite else end.text for end in ends)
        if low or high:
            kept = f"{low} + {ROOM} <= " * bool(low) + value.text + f" <= {high} - {ROOM}" * bool(high)
            self.owner.lines.append(f"subject to {OWN}{name}: {kept} for g in {MEMBERS}")
        if held:
            ends = [end if end.infinite else operated(operated(end, "-", value), "/", number(APPROACH)) for end in ends]
        return replace(called("clip", [arguments[0], *ends]), value=arguments[0].value)
