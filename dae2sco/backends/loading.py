"""Imports a module from its text."""

import itertools
import linecache
import sys
import weakref
from types import ModuleType

_LOADED = itertools.count()


def run(text: str) -> ModuleType:
    """Imports a module's text, with no file."""
    name = f"dae2sco_solver_{next(_LOADED)}"
    module, filename = ModuleType(name), f"<{name}>"
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    weakref.finalize(module, linecache.cache.pop, filename, None)
    sys.modules[name] = module  # dataclasses look their module up while they are defined
    try:
        exec(compile(text, filename, "exec"), module.__dict__)
    finally:
        del sys.modules[name]
    return module
