"""A model's statements as calls of the runtime's `Builder`."""

from collections.abc import Sequence
from dataclasses import dataclass

from dae2sco.backends.names import Names, quoted
from dae2sco.backends.printer import Printer
from dae2sco.language.model import Assignment, Constraint, Declaration, Disturbance, Domain, Model, StageLine

# What the generated `define` and `solve` need for themselves.
_RESERVED = (
    "model",
    "ca",
    "total",
    "sum",
    "DATA",
    "Phase",
    "Change",
    "start",
    "others",
    "time_limit",
    "executor",
    "_solver",
    "_given",
)
_WIDTH = 120


@dataclass(frozen=True)
class Call:
    """`head(arguments)`, on one line if it fits."""

    head: str
    arguments: Sequence["str | Call"]

    def __str__(self) -> str:
        return f"{self.head}({', '.join(map(str, self.arguments))})"

    def lines(self, indent: str = "    ", end: str = "") -> list[str]:
        if len(whole := f"{indent}{self}{end}") <= _WIDTH:
            return [whole]
        inner, lines = indent + "    ", [f"{indent}{self.head}("]
        for argument in self.arguments:
            lines += argument.lines(inner, ",") if isinstance(argument, Call) else [f"{inner}{argument},"]
        return [*lines, f"{indent}){end}"]


class Statements:
    """`sections` holds the calls under their headings; `sets` and `printer.data` what they refer to.

    Unless they are `ranged`, uncertain values are declared as params.
    """

    def __init__(self, model: Model, bare: bool = False, ranged: bool = True) -> None:
        names, self._ranged = Names(_RESERVED), ranged
        # Names that Python takes as they are come first, so that no other is renamed to one of them.
        order = sorted(model.declarations, key=lambda name: Names(_RESERVED).fresh(name) != name)
        self.identifiers = {name: names.fresh(name) for name in order}
        self.printer = Printer(model, self.identifiers, bare)
        self.sets: dict[str, tuple[str, ...]] = {}
        goal = []
        if model.objective:
            self.printer.statement = "objective"
            arguments = [self.printer(model.objective.expression), f"line={model.objective.location.line}"]
            goal.append(Call("model.maximize" if model.objective.maximize else "model.minimize", arguments))
        self.sections = {
            "Quantities": [
                *[Call("model.time_in", [quoted(model.time_unit)])] * (model.time_unit != "s"),
                *(Call("model.caveats.append", [quoted(text)]) for text in model.caveats),
                *(self._declaration(item) for item in model.declarations.values()),
            ],
            "Equations": [
                self._relation("equation", Constraint(item.label, item.domain, (item.lhs, item.rhs), item.location))
                for item in model.equations
                if len(item.domain)
            ],
            "Objective and constraints": [
                *goal,
                *(self._relation("subject_to", item) for item in model.constraints if len(item.domain)),
                *(self._relation("always", item) for item in model.always if len(item.domain)),
                *(self._relation("finally_", item) for item in model.final if len(item.domain)),
            ],
            "Disturbances": [self._disturbance(item) for item in model.disturbances if len(item.domain)],
        }

    def _over(self, domain: Domain, statement: str) -> str:
        self.printer.statement = statement
        if not domain.indexed:
            return "None"
        name = domain.name or f"rows of {statement}"
        while self.sets.setdefault(name, domain.keys) != domain.keys:
            name += "'"
        return quoted(name)

    def _declaration(self, item: Declaration) -> Call:
        arguments = [quoted(item.name), self._over(item.domain, item.name)]
        if item.values is not None:
            same = len(item.values) and (item.values == item.values[0]).all()
            numbers = repr(float(item.values[0])) if same else self.printer.numbers(item.values, item.name)
            arguments.append(numbers.replace("inf", "ca.inf") if "DATA" not in numbers else numbers)
        elif item.definition is not None:
            arguments.append(self.printer(item.definition) if len(item.domain) else "0")
        if item.description:
            arguments.append(quoted(item.description))
        for part in ("lower", "upper", "guess"):
            if getattr(item, part) is not None and len(item.domain):
                arguments.append(f"{part}={self.printer(getattr(item, part))}")
        kind = item.keyword if self._ranged else item.kind
        return Call(f"{self.identifiers[item.name]} = model.{kind}", [*arguments, f"line={item.location.line}"])

    def _relation(self, function: str, item: Constraint) -> Call:
        arguments = [quoted(item.label), self._over(item.domain, item.label), *map(self.printer, item.sides)]
        return Call(f"model.{function}", [*arguments, *["equal=True"] * item.equal, f"line={item.location.line}"])

    def _disturbance(self, item: Disturbance) -> Call:
        head = [quoted(item.name), self._over(item.domain, item.name)]
        return Call("model.disturbance", [*head, *map(self._stage, item.stages), f"line={item.location.line}"])

    def _stage(self, stage: StageLine) -> Call:
        changes = [self._change(assignment) for assignment in stage.assignments if len(assignment.member)]
        duration = [] if stage.duration is None else [f"duration={self.printer(stage.duration)}"]
        return Call("Phase", [quoted(stage.kind), *changes, *duration, f"line={stage.location.line}"])

    def _change(self, assignment: Assignment) -> Call:
        name = self.printer.statement
        return Call(
            "Change",
            [
                quoted(assignment.target),
                f"member={self.printer.numbers(assignment.member, f'members_of_{name}')}",
                f"position={self.printer.numbers(assignment.position, f'{assignment.target}_in_{name}')}",
                f"value={self.printer(assignment.value)}",
            ],
        )
