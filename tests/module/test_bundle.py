"""Files that are joined into one keep their meaning, whatever names they share."""

import dis
import pkgutil
from importlib import import_module
from types import CodeType

import pytest
from support import imported

from dae2sco.backends import sources
from dae2sco.backends.bundle import Bundle
from dae2sco.backends.sources import SourceFile

FIRST = '''"""The first file."""

from functools import partial

SIZE = 2  # a comment on SIZE
TABLE = {}
TABLE["size"] = SIZE


def unused():
    return partial(print)


def abs(value):
    return "é" + f"{SIZE} {value}"


class Box:
    SIZE = SIZE + 1
    double = 2 * SIZE

    def sizes(self, other: "Box", SIZE=SIZE):
        return SIZE, self.SIZE, self.double, [SIZE for SIZE in range(SIZE)], (lambda: TABLE["size"])()
'''
SECOND = '''"""The second file."""

from time import time

from dae2sco.runtime.first import Box as Crate
from dae2sco.runtime.first import abs as first_abs

SIZE = 10


class Box:
    size = SIZE


def partial():
    def inner():
        return SIZE

    SIZE = 7
    return inner()


def results():
    Box_in_first = time() > 0
    return Box.size, abs(-SIZE), first_abs(SIZE), partial(), Crate().sizes(None), Crate().sizes(0, SIZE=1), Box_in_first
'''


def joined(head, whole=(), reserved=()):
    bundle = Bundle(SourceFile("dae2sco", head), whole, reserved)
    return "\n\n\n".join([bundle.imports, *(part.body for part in bundle.parts)])


@pytest.fixture
def text(tmp_path, monkeypatch):
    (tmp_path / "runtime").mkdir()
    for name, content in {"first": FIRST, "second": SECOND}.items():
        (tmp_path / "runtime" / f"{name}.py").write_text(content, encoding="utf-8")
    monkeypatch.setattr(sources, "_ROOT", tmp_path)
    yield joined("import time\nfrom dae2sco.runtime.second import results", reserved=["SIZE"])
    sources.source_file.cache_clear()


def test_shared_names_are_told_apart_in_every_scope(text):
    module = imported(text)
    assert module.results() == (10, 10, "é2 10", 7, (3, 3, 6, [0, 1, 2], 2), (1, 3, 6, [0], 2), True)
    assert module.time.monotonic and not hasattr(module, "SIZE")
    assert 'other: "Box_in_first_"' in text


def test_what_nothing_names_is_left_out_and_comments_stay(text):
    assert "unused" not in text and "functools" not in text and "# a comment on SIZE" in text


def global_names(code):
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
        elif isinstance(instruction.argval, CodeType):
            yield from global_names(instruction.argval)


def test_all_of_the_runtime_can_be_joined_and_loads_outside_sys_modules():
    """A dataclass fails there if an annotation is a bare string. Write `Annotated["Later", …]`, or reorder."""
    found = pkgutil.walk_packages(import_module("dae2sco.runtime").__path__, "dae2sco.runtime.")
    text = joined("from dae2sco.runtime.solver import Solver", [each.name for each in found])
    known = vars(imported(text))
    assert set(global_names(compile(text, "solver.py", "exec"))) <= known.keys() | known["__builtins__"].keys()
