"""The model and the theorem of a checked proof, in words. They are printed from the data that the kernel has read."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dae2sco.kernel.feasibility import UNKNOWNS
from dae2sco.kernel.model import UNDISTURBED, Model
from dae2sco.kernel.theorem import Theorem

_MOST = 12  # the most entries of a list that are shown
_INFIX = {"add": (" + ", 1), "sub": (" - ", 1), "mul": (" * ", 2), "div": (" / ", 2), "pow": ("^", 4)}
_RELATIONS = {"equations": "", "constraints": "subject to ", "always": "always ", "finally": "finally "}


def _listed(entries: Sequence[Any]) -> str:
    return ", ".join(map(str, entries[:_MOST])) + f", … ({len(entries):,} in all)" * (len(entries) > _MOST)


class _Printer:
    """An indexed expression is shown for all rows at once: `x[1, 3]` is x[1] in the first and x[3] in the second."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        self._data = data
        self._keys = {item["name"]: data["sets"].get(item["over"]) for item in data["quantities"]}

    def _element(self, name: str, index: Sequence[int] | None) -> str:
        keys = self._keys[name]
        return name if index is None or keys is None else f"{name}[{_listed([_member(keys[row]) for row in index])}]"

    def __call__(self, tree: Any, context: int = 0) -> str:
        """Prints a tree, in parentheses if it binds less strongly than its `context`."""
        match tree:
            case ["ref" | "der" | "steady" as word, name, index]:
                return self._element(name, index) if word == "ref" else f"{word}({self._element(name, index)})"
            case ["table", entries]:
                return f"[{_listed([self(each) for each in entries])}]"
            case ["sum", body, owners, count]:
                return f"sum({self(body)}{f' into rows {_listed([row + 1 for row in owners])}' * (count > 1)})"
            case ["pi" | "time" as name]:
                return "t" if name == "time" else name
            case ["neg", operand]:
                text, strength = f"-{self(operand, 2)}", 1
            case [name, first, second] if name in _INFIX:
                sign, strength = _INFIX[name]
                text = self(first, strength + (name == "pow")) + sign + self(second, strength + 1)
            case [name, *operands]:
                return f"{name.removeprefix('f')}({', '.join(map(self, operands))})"
            case _:
                text, strength = repr(tree).removesuffix(".0"), 1 if tree < 0 else 5
        return f"({text})" if strength < context else text

    def _head(self, item: Mapping[str, Any]) -> str:
        return str(item["name"]) + ("" if item["over"] is None else f"[{item['over']}]")

    def lines(self) -> Iterator[str]:
        data = self._data
        yield from (f"set {name} = {{{_listed(list(map(_member, keys)))}}}" for name, keys in data["sets"].items())
        for item in data["quantities"]:
            value = f" = {self(item['value'])}" if item["kind"] in ("const", "let", "input") else ""
            ends = [self(item[part]) if part in item else end for part, end in (("lower", "-inf"), ("upper", "inf"))]
            bounded = item["kind"] in (*UNKNOWNS, "uncertain") and ends != ["-inf", "inf"]
            guess = (
                f" guess {self(item['guess'])}" if "guess" in item and item["kind"] in ("state", "algebraic") else ""
            )
            yield f"{item['kind']} {self._head(item)}{value}" + f" in [{', '.join(ends)}]" * bounded + guess
        for part, word in _RELATIONS.items():
            for item in data[part]:
                sign = " = " if part == "equations" or (part == "constraints" and item["equal"]) else " <= "
                yield f"{word}{self._head(item)}: {sign.join(map(self, item['sides']))}"
        for family in data["disturbances"]:
            yield f"disturbance {self._head(family)}"
            for stage in family["stages"]:
                changes = [
                    f"{self._element(each['target'], each['position'])} = {self(each['value'])}"
                    + f" in members {_listed([row + 1 for row in each['member']])}" * (family["over"] is not None)
                    for each in stage["changes"]
                ]
                duration = f" {self(stage['duration'])}" if stage["kind"] == "during" else ""
                yield f"  {stage['kind']}{duration}: {', '.join(changes)}"


def _member(key: str) -> str:
    return f"({key})" if "," in key else key


def model_lines(model: Model) -> list[str]:
    return list(_Printer(model.data).lines())


def theorem_lines(theorem: Theorem) -> list[str]:
    model, lines = theorem.model, []
    values = dict(zip(model.held, [*theorem.point.tolist(), *theorem.params.tolist()], strict=True))
    for heading, kinds, nodes in (
        ("With the params", ["param"], model.params),
        ("With the decisions", ["decision"], model.point),
        ("The system is at rest, within its bounds and constraints, at", ["state", "algebraic"], model.steady),
    ):
        pairs = zip(model.labels(model.of_kind(*kinds)), nodes, strict=False)
        if named := [f"{label} = {values[node]!r}" for label, node in pairs]:
            lines.append(f"{heading} {_listed(named)}.")
    ends = zip(model.labels(model.of_kind("uncertain")), *(end.tolist() for end in theorem.ranges), strict=True)
    if ranges := [f"{label} in [{low!r}, {high!r}]" for label, low, high in ends]:
        lines.append(f"All this holds for every value of {_listed(ranges)}.")
    if names := [name for name in model.members if name != UNDISTURBED]:
        elapsed, unit = max(each.elapsed for each in theorem.outcomes), model.data.get("time_unit", "s")
        lines.append(f"Under {_listed(names)}, every solution exists for all time and keeps every `always` constraint.")
        lines.append(
            f"By {elapsed * (1 + 1e-3):.4g} {unit} after clearing it is in a set that it cannot leave, "
            "about an equilibrium that keeps every `finally` constraint."
        )
    lines.append("It tends to the equilibrium." if theorem.claim == "converges" else "It stays near the equilibrium.")
    labels = model.labels(model.of_kind("state", "algebraic"))
    for number, direction in enumerate(model.directions):
        end = "comes to rest" if number in model.unrestored else "may go on drifting"
        lines.append(f"That is up to a common shift of {_listed([labels[k] for k in direction])}, which {end}.")
    return lines
