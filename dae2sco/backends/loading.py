"""Imports a module from its text."""

import marshal
import re
from importlib.abc import InspectLoader
from importlib.util import module_from_spec, spec_from_loader
from types import CodeType, ModuleType
from zlib import crc32

from dae2sco.prebuilt import prebuilt

_HEADING = re.compile(r"(?m)(?<=\n\n\n)(?=# -{118}$)")  # of a part of the runtime, or of the data after those


class _TextLoader(InspectLoader):
    """Tracebacks ask a module's loader for its lines."""

    def __init__(self, text: str) -> None:
        self._text = text

    def get_source(self, fullname: str) -> str:
        return self._text


def _moved(code: CodeType, filename: str, lines: int) -> CodeType:
    inner = tuple(_moved(each, filename, lines) if isinstance(each, CodeType) else each for each in code.co_consts)
    return code.replace(co_filename=filename, co_firstlineno=code.co_firstlineno + lines, co_consts=inner)


def _compiled(text: str, filename: str) -> list[CodeType]:
    """In parts, to be run in turn. The runtime is most of a module, and many modules have the same."""
    head, *middle = _HEADING.split(text)
    runtime, tail = "".join(middle[:-1]), "".join(middle[-1:])
    kinds = "-".join(re.findall(r'Region, kind="(\w+)"', runtime))
    stored = prebuilt(f"runtime-{kinds}", runtime, lambda: marshal.dumps(compile(runtime, filename, "exec")))
    before = head.count("\n")
    return [
        compile(head, filename, "exec"),
        _moved(marshal.loads(stored), filename, before),
        compile("\n" * (before + runtime.count("\n")) + tail, filename, "exec"),
    ]


def run(text: str) -> ModuleType:
    """Imports a module's text, with no file and no entry in `sys.modules`."""
    spec = spec_from_loader(f"dae2sco_solver_{crc32(text.encode()):08x}", _TextLoader(text))
    assert spec
    module = module_from_spec(spec)
    for code in _compiled(text, f"{spec.name}.py"):
        exec(code, vars(module))
    return module
