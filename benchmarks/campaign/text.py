"""A case as a model file, in other units."""

import re
from collections.abc import Mapping

from benchmarks.campaign.case import Case, Jump


def written(case: Case, upper: float, units: Mapping[str, float]) -> str:
    """Each variable of the file, `t` and `p` too, is the case's times its entry in `units`, or 1 if it has none."""

    def converted(expression: str) -> str:
        return re.sub(r"\b[a-z]\d*\b", lambda m: f"({m[0]} / {units[m[0]]})" if m[0] in units else m[0], expression)

    def sized(name: str, expression: str) -> str:
        return f"{units[name]} * ({converted(expression)})" if name in units else converted(expression)

    def amount(name: str, value: float) -> str:
        return f"{value * units.get(name, 1):.12g}"

    def declared(kind: str, name: str, bounds: tuple[float, float] | None) -> str:
        return f"{kind} {name}" + (f" in [{amount(name, bounds[0])}, {amount(name, bounds[1])}]" if bounds else "")

    lines = [declared("decision", "p", (0, upper))]
    lines += [declared("state", name, case.bounds.get(name)) for name in case.rates]
    if case.algebraic:
        lines.append(declared("algebraic", "z", case.algebraic.bounds))
    lines.append("input u = 0")
    pace = f"{units['t']} * " if "t" in units else ""
    lines += [f"{pace}der({name}) = {sized(name, rate)}" for name, rate in case.rates.items()]
    if case.algebraic:
        lines.append(f"{sized('z', case.algebraic.residual)} = 0")
    lines.append("maximize p")
    for left, limit in case.always.items():
        name = left.removeprefix("-")
        lines.append(f"always {left if name in units else converted(left)} <= {amount(name, limit)}")
    lines.append("disturbance event {")
    for step in case.steps:
        if isinstance(step, Jump):
            lines.append("  jump: " + ", ".join(f"{name} = {sized(name, new)}" for name, new in step.values.items()))
        else:
            lines.append(f"  during {sized('t', step.duration)}: u = {converted(step.input)}")
    if case.after != "0":
        lines.append(f"  after: u = {converted(case.after)}")
    return "\n".join([*lines, "}", ""])
