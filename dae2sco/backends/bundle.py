"""Copies the runtime into one text: its files in the order of their imports, and their imports merged."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import dae2sco.runtime

_PACKAGE = dae2sco.runtime.__name__
_FOLDER = Path(dae2sco.runtime.__file__).parent
_FIRST_DEFINITION = re.compile(r"\n\n\n(?=@|def |class )")
_THIRD_PARTY = ("casadi", "numpy")


@dataclass(frozen=True)
class Part:
    """One file of the runtime. `imports` are (module, name) pairs; the name is empty for a plain `import`."""

    name: str
    summary: str
    body: str
    needs: tuple[str, ...]
    imports: frozenset[tuple[str, str]]


@cache
def _part(name: str) -> Part:
    text = (_FOLDER / f"{name.replace('.', '/')}.py").read_text(encoding="utf-8")
    tree = ast.parse(_FIRST_DEFINITION.split(text, 1)[0])
    needs, imports, end = [], set(), tree.body[0].end_lineno
    for node in tree.body[1:]:
        if isinstance(node, ast.ImportFrom) and node.module:
            if node.module.startswith(_PACKAGE):
                needs.append(node.module.removeprefix(f"{_PACKAGE}."))
            else:
                imports |= {(node.module, ast.unparse(alias)) for alias in node.names}
        elif isinstance(node, ast.Import):
            imports |= {(ast.unparse(alias), "") for alias in node.names}
        else:
            break
        end = node.end_lineno
    body = "\n".join(text.splitlines()[end:]).strip()
    return Part(name, ast.get_docstring(tree) or "", body, tuple(needs), frozenset(imports))


def parts(names: Iterable[str]) -> list[Part]:
    """These files of the runtime and all that they import, each after those it needs."""
    found: dict[str, Part] = {}

    def visit(name: str) -> None:
        if name not in found:
            for needed in _part(name).needs:
                visit(needed)
            found[name] = _part(name)

    for name in names:
        visit(name)
    return list(found.values())


def import_lines(bundled: Iterable[Part]) -> list[str]:
    """The standard library's imports, an empty line, then the others."""
    modules: dict[tuple[bool, bool, str], list[str]] = {}
    for module, name in sorted({("json", "")}.union(*(part.imports for part in bundled))):
        modules.setdefault((module.startswith(_THIRD_PARTY), bool(name), module), []).append(name)
    groups: dict[bool, list[str]] = {False: [], True: []}
    for (third_party, named, module), names in sorted(modules.items()):
        groups[third_party].append(f"from {module} import {', '.join(names)}" if named else f"import {module}")
    return [*groups[False], "", *groups[True]]
