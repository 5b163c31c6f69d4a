"""Joins the runtime's files into one text. Unused definitions are left out, and those that share a name are renamed."""

import ast
import builtins
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from dae2sco.backends.sources import Mention, Origin, SourceFile, in_import_order, is_copied, source_file

_THIRD_PARTY = ("casadi", "numpy")


@dataclass(frozen=True)
class Part:
    """What is kept of one file."""

    summary: str
    body: str


class Bundle:
    """The code behind the imports of `head`, together with all of the files `whole`.

    The names that `head` imports stay as they are, and the names in `reserved` stay free for it to define.
    """

    def __init__(self, head: SourceFile, whole: Sequence[str], reserved: Iterable[str]) -> None:
        self._files = in_import_order([*head.needs, *whole])
        self._kept: dict[str, set[int]] = defaultdict(set)  # the numbers of each file's statements
        self._spellings: dict[Origin, Counter[str]] = {}  # how each definition is named where it is used
        self._waiting: list[tuple[SourceFile, int]] = []
        for name in head.imports:
            self._use(head, name)
        for file in map(source_file, whole):
            self._waiting += [(file, number) for number in range(len(file.statements))]
        while self._waiting:
            self._keep(*self._waiting.pop())
        self._names = {head.origin(name): name for name in head.imports}
        self._choose_names({*reserved, *head.imports, *dir(builtins)})

    @property
    def imports(self) -> str:
        return import_lines({name: origin for origin, name in self._names.items() if not is_copied(origin[0])})

    @property
    def parts(self) -> list[Part]:
        return [Part(file.summary, self._body(file)) for file in self._files if self._kept[file.module]]

    def _use(self, file: SourceFile, name: str) -> None:
        module, defined = origin = file.origin(name)
        if origin not in self._spellings and is_copied(module):
            home = source_file(module)
            if defined not in home.defined:
                raise NotImplementedError(f"{file.path} imports {defined}, which {home.path} does not define")
            self._waiting += [(home, number) for number, names in enumerate(home.bindings) if defined in names]
        self._spellings.setdefault(origin, Counter())[name] += 1

    def _keep(self, file: SourceFile, number: int) -> None:
        kept = self._kept[file.module]
        if not kept:  # a file that is used at all keeps what it does when it is loaded
            self._waiting += [(file, other) for other in range(len(file.statements)) if _has_effect(file, other)]
        if number not in kept:
            kept.add(number)
            for mention in file.mentions[number]:
                self._use(file, mention.name)

    def _choose_names(self, taken: set[str]) -> None:
        """The most used keeps its name. A new name occurs nowhere in the files, so no local name can hide it."""
        text = "\n".join(line for file in self._files for line in file.lines)
        uses = {origin: spellings.total() for origin, spellings in self._spellings.items() if origin not in self._names}
        for origin in sorted(uses, key=lambda origin: (-uses[origin], origin)):
            name, *aliases = sorted(self._spellings[origin])
            if aliases or name in taken:
                name += f"_in_{origin[0].rpartition('.')[2]}"
                while name in taken or name in text:
                    name += "_"
            self._names[origin] = name
            taken.add(name)

    def _body(self, file: SourceFile) -> str:
        """The kept statements, each with the comments above it."""
        kept, lines = sorted(self._kept[file.module]), list(file.lines)
        mentions = [mention for number in kept for mention in file.mentions[number]]
        for mention in sorted(mentions, key=lambda mention: -mention.column):
            if (name := self._names[file.origin(mention.name)]) != mention.name:
                lines[mention.line - 1] = _renamed(lines[mention.line - 1], mention, name)
        ends = [file.end_of_imports, *(statement.end_lineno for statement in file.statements)]
        body, follows_block = "", False
        for number in kept:
            text = "\n".join(lines[ends[number] : ends[number + 1]])
            is_block = isinstance(file.statements[number], ast.FunctionDef | ast.ClassDef)
            body += "\n" * (3 if is_block or follows_block else 1 + text.startswith("\n")) + text.lstrip("\n")
            follows_block = is_block
        return body.lstrip("\n")


def _has_effect(file: SourceFile, number: int) -> bool:
    """Whether a statement does more than bind names, as `TABLE[key] = value` and `class A(B, kind="a")` do."""
    statement = file.statements[number]
    return not file.bindings[number] or (isinstance(statement, ast.ClassDef) and bool(statement.keywords))


def _renamed(line: str, mention: Mention, name: str) -> str:
    before, after = line.encode()[: mention.column].decode(), line.encode()[mention.column :].decode()
    if not after.startswith(mention.name):  # Python 3.11 misplaces the names in some f-strings
        raise NotImplementedError(f"cannot rename {mention.name} in this line: {line}")
    return before + name + after.removeprefix(mention.name)


def import_lines(imports: Mapping[str, Origin]) -> str:
    """The statements that give these names their meanings: the standard library first, and the runtime last."""
    named: dict[tuple[int, bool, str], list[str]] = defaultdict(list)
    for name, (module, member) in sorted(imports.items()):
        group = 2 if is_copied(module) else int(module.startswith(_THIRD_PARTY))
        named[group, bool(member), module].append(
            name if name == (member or module) else f"{member or module} as {name}"
        )
    groups: dict[int, list[str]] = defaultdict(list)
    for (group, is_member, module), names in sorted(named.items()):
        groups[group].append((f"from {module} import " if is_member else "import ") + ", ".join(names))
    return "\n\n".join(map("\n".join, groups.values()))
