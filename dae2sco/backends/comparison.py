"""Compares a module's text with the one that its stored model and certificate give. Neither is run."""

import ast
import json
import warnings
from contextlib import suppress
from itertools import zip_longest

from dae2sco.backends.module import DIGEST
from dae2sco.errors import ProofError

RECOMPILE = "compile the model again"
_MODEL = ("define", "SETS", "DATA", "STRUCTURE")  # the names that hold the model's code
_SHOWN = 110  # letters of a line


class ModuleText:
    """`literals` are the strings of the top-level statements `NAME = json.loads("…")`."""

    def __init__(self, text: str) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                self.statements = ast.parse(text).body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise ProofError("the module was edited or cut short: it is not valid Python", hint=RECOMPILE) from error
        self.text = text
        self.literals = dict(filter(None, map(_literal, self.statements)))

    @property
    def has_code(self) -> bool:
        return not all(map(_literal, self.statements))

    @property
    def is_package(self) -> bool:
        """Whether it imports a runtime that lies beside it."""
        return any(isinstance(statement, ast.ImportFrom) and statement.level for statement in self.statements)

    def binding(self, name: str) -> list[ast.stmt]:
        """The top-level statements that define or assign a name."""
        return [statement for statement in self.statements if name in _bound(statement)]


def require_same_module(module: ModuleText, expected: ModuleText) -> None:
    """All must agree: the code letter for letter, and the stored objects that follow it by value."""
    start = next(statement.lineno for statement in expected.statements if _literal(statement))
    lines = zip_longest(module.text.split("\n")[: start - 1], expected.text.split("\n")[: start - 1], fillvalue="")
    for number, (found, wanted) in enumerate(lines, 1):
        if found != wanted and not (found.startswith(DIGEST) and wanted.startswith(DIGEST)):
            raise _edited(f"line {number}", found, wanted)
    ends = [[item for item in each.statements if (item.end_lineno or start) >= start] for each in (module, expected)]
    _require_same(ends[0], ends[1], RECOMPILE)


def require_same_file(name: str, text: str, expected: str) -> None:
    """A file of a package's runtime must agree letter for letter."""
    for number, (found, wanted) in enumerate(zip_longest(text.split("\n"), expected.split("\n"), fillvalue=""), 1):
        if found != wanted:
            raise _edited(f"line {number} of {name}", found, wanted)


def require_same_model(module: ModuleText, expected: ModuleText, version: str) -> None:
    """For a module of another release: its equations, constraints and disturbances, with their sets and data."""
    hint = f"{RECOMPILE}, or verify it with dae2sco {version}, which may print a model differently"
    for name in _MODEL:
        found, wanted = module.binding(name), expected.binding(name)
        if len(found) == 1 and isinstance(found[0], ast.FunctionDef) and isinstance(wanted[0], ast.FunctionDef):
            _require_same(found[0].body, wanted[0].body, hint)
        _require_same(found, wanted, hint)


def _require_same(statements: list[ast.stmt], expected: list[ast.stmt], hint: str) -> None:
    for found, wanted in zip_longest(statements, expected):
        if _meaning(found) != _meaning(wanted):
            raise _edited(f"line {found.lineno}" if found else "a missing statement", _text(found), _text(wanted), hint)


def _edited(place: str, found: str, wanted: str, hint: str = RECOMPILE) -> ProofError:
    """Shows both texts from a little before their first difference."""
    found, wanted = found.strip(), wanted.strip()
    first = next((k for k, (a, b) in enumerate(zip_longest(found, wanted)) if a != b), 0)
    start = 0 if first < _SHOWN - 20 else first - _SHOWN // 2
    found, wanted = ("…" * bool(start) + text[start : start + _SHOWN] or "nothing" for text in (found, wanted))
    return ProofError(
        f"the module was edited: its code is not what its stored model and certificate give, at {place}\n"
        f"  found:    {found}\n  expected: {wanted}",
        hint=hint,
    )


def _literal(statement: ast.stmt) -> tuple[str, str] | None:
    match statement:
        case ast.Assign(
            [ast.Name(name)], ast.Call(ast.Attribute(ast.Name("json"), "loads"), [ast.Constant(str(literal))], [])
        ):
            return name, literal
    return None


def _bound(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    return {node.id for node in ast.walk(statement) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def _meaning(statement: ast.stmt | None) -> object:
    """Equal for statements that differ only in their layout, or in that of their JSON. Deep ones need no recursion."""
    if statement is None:
        return None
    if literal := _literal(statement):
        with suppress(ValueError, RecursionError):
            return f"{literal[0]} = {json.dumps(json.loads(literal[1]))}"
    return [(type(node), [_outline(value) for _, value in ast.iter_fields(node)]) for node in ast.walk(statement)]


def _outline(value: object) -> object:
    if isinstance(value, list):
        return list(map(_outline, value))
    return type(value) if isinstance(value, ast.AST) else repr(value)


def _text(statement: ast.stmt | None) -> str:
    if statement is None:
        return ""
    if isinstance(meaning := _meaning(statement), str):
        return meaning
    try:
        return " ".join(ast.unparse(statement).split())
    except RecursionError:
        return "a statement that is too deep to show"
