"""Reads the files of the runtime and the kernel as syntax trees: what each imports, defines and refers to."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import dae2sco

_ROOT = Path(dae2sco.__file__).parent
_COPIED = ("dae2sco.runtime", "dae2sco.kernel")
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)

Origin = tuple[str, str]  # a module and a name in it; the name is empty for the module itself


@dataclass(frozen=True)
class Mention:
    """A place where a global name is written. As in `ast`, lines count from 1 and columns count bytes."""

    name: str
    line: int
    column: int


def is_copied(module: str) -> bool:
    return module.startswith(_COPIED)


class SourceFile:
    """`imports` has the origin of each imported name, and `statements` all that follows the imports."""

    def __init__(self, module: str, text: str, path: str = "") -> None:
        self.module, self.path, self.lines = module, path, text.split("\n")
        tree = ast.parse(text)
        self.summary = ast.get_docstring(tree) or ""
        self.imports: dict[str, Origin] = {}
        self.import_statements: list[ast.ImportFrom] = []  # of other copied files
        self.statements = tree.body[bool(self.summary) :]
        self.end_of_imports = (tree.body[0].end_lineno or 0) if self.summary else 0
        while self.statements and isinstance(node := self.statements[0], ast.Import | ast.ImportFrom):
            self.end_of_imports = self.statements.pop(0).end_lineno or 0
            origin = node.module if isinstance(node, ast.ImportFrom) else None
            for alias in node.names:
                if "." in (alias.asname or alias.name) or alias.name == "*":
                    raise NotImplementedError(f"{path}:{node.lineno}: write this as `from module import names`")
                self.imports[alias.asname or alias.name] = (origin, alias.name) if origin else (alias.name, "")
            if isinstance(node, ast.ImportFrom) and is_copied(origin or ""):
                self.import_statements.append(node)

    @property
    def needs(self) -> list[str]:
        return [node.module or "" for node in self.import_statements]

    @cached_property
    def bindings(self) -> list[set[str]]:
        """The global names that each statement binds."""
        return [set(_bound([statement])) for statement in self.statements]

    @cached_property
    def defined(self) -> set[str]:
        return set[str]().union(*self.bindings)

    @cached_property
    def mentions(self) -> list[list[Mention]]:
        """Of each statement: every place where it reads or binds one of this file's global names."""
        scanner = _Scanner(self, frozenset(self.defined | self.imports.keys()))
        return [scanner.mentions(statement) for statement in self.statements]

    def origin(self, name: str) -> Origin:
        """Where a global name is defined, through any number of imports."""
        if name not in self.imports:
            return self.module, name
        module, imported = self.imports[name]
        return source_file(module).origin(imported) if is_copied(module) else (module, imported)


@cache
def source_file(module: str) -> SourceFile:
    path = module.partition(".")[2].replace(".", "/")
    path += "/__init__.py" if (_ROOT / path).is_dir() else ".py"
    return SourceFile(module, (_ROOT / path).read_text(encoding="utf-8"), path)


def in_import_order(modules: Iterable[str]) -> list[SourceFile]:
    """These files and all that they import, each after those that it needs."""
    found: dict[str, SourceFile] = {}

    def visit(module: str) -> None:
        if module not in found:
            for needed in source_file(module).needs:
                visit(needed)
            found[module] = source_file(module)

    for module in modules:
        visit(module)
    return list(found.values())


def _bound(nodes: Iterable[ast.AST]) -> Iterator[str]:
    """The names that these nodes bind in their own scope."""
    waiting = list(nodes)
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Name):
            if not isinstance(node.ctx, ast.Load):
                yield node.id
        elif isinstance(node, _DEFINITIONS):
            yield node.name
        elif isinstance(node, ast.comprehension):
            waiting += [node.iter, *node.ifs]  # only `:=` binds a name outside a comprehension
        elif not isinstance(node, ast.Lambda):
            if isinstance(node, ast.ExceptHandler | ast.MatchAs | ast.MatchStar) and node.name:
                yield node.name
            waiting += ast.iter_child_nodes(node)


def _unquoted(annotation: ast.expr | None) -> ast.expr | None:
    """An annotation that is written as a string, parsed with each name in its place in the file."""
    if not (isinstance(annotation, ast.Constant) and isinstance(annotation.value, str)):
        return annotation
    placed = "(" + " " * annotation.col_offset + annotation.value + ")"
    return ast.increment_lineno(ast.parse(placed, mode="eval").body, annotation.lineno - 1)


class _Scanner:
    """Tells global names from local ones by Python's rules of scope.

    `here` are the global names that nothing hides at a node. `inner` are those that a function defined there can see,
    which differ in the body of a class.
    """

    def __init__(self, file: SourceFile, names: frozenset[str]) -> None:
        self._file, self._names, self._found = file, names, list[Mention]()

    def mentions(self, statement: ast.stmt) -> list[Mention]:
        self._found = []
        if isinstance(statement, _DEFINITIONS):
            keyword = "class " if isinstance(statement, ast.ClassDef) else "def "
            self._found.append(Mention(statement.name, statement.lineno, len(keyword)))
        self._visit([statement], self._names, self._names)
        return self._found

    def _visit(self, nodes: Iterable[ast.AST | None], here: frozenset[str], inner: frozenset[str]) -> None:
        for node in nodes:
            if isinstance(node, ast.Name):
                if node.id in here:
                    self._found.append(Mention(node.id, node.lineno, node.col_offset))
            elif isinstance(node, ast.FunctionDef | ast.Lambda):
                self._function(node, here, inner)
            elif isinstance(node, ast.ClassDef):
                self._class(node, here, inner)
            elif isinstance(node, _COMPREHENSIONS):
                first = node.generators[0]
                self._visit([first.iter], here, inner)
                seen = inner.difference(_bound(each.target for each in node.generators))
                self._visit(
                    [*first.ifs, *(part for part in ast.iter_child_nodes(node) if part is not first)], seen, seen
                )
            elif isinstance(node, ast.Import | ast.ImportFrom | ast.Global):
                raise NotImplementedError(f"{self._file.path}:{node.lineno}: this statement cannot be copied")
            elif node is not None:
                self._visit(ast.iter_child_nodes(node), here, inner)

    def _function(self, node: ast.FunctionDef | ast.Lambda, here: frozenset[str], inner: frozenset[str]) -> None:
        given = node.args
        arguments = list(filter(None, [*given.posonlyargs, *given.args, given.vararg, *given.kwonlyargs, given.kwarg]))
        self._visit(
            [*given.defaults, *given.kw_defaults, *(_unquoted(each.annotation) for each in arguments)], here, inner
        )
        if isinstance(node, ast.FunctionDef):
            self._visit([*node.decorator_list, _unquoted(node.returns)], here, inner)
        body: list[ast.AST] = [node.body] if isinstance(node, ast.Lambda) else [*node.body]
        seen = inner.difference(_bound(body), (each.arg for each in arguments))
        self._visit(body, seen, seen)

    def _class(self, node: ast.ClassDef, here: frozenset[str], inner: frozenset[str]) -> None:
        """An attribute hides a global name only from the statement after its own."""
        self._visit([*node.decorator_list, *node.bases, *node.keywords], here, inner)
        here = inner
        for statement in node.body:
            if isinstance(statement, ast.AnnAssign):
                self._visit([_unquoted(statement.annotation), statement.value], here, inner)
            else:
                self._visit([statement.value if isinstance(statement, ast.Assign) else statement], here, inner)
            if not isinstance(statement, ast.AnnAssign) or statement.value:
                here = here.difference(_bound([statement]))
