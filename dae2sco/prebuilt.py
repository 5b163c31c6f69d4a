"""A cache for the parser's tables, which are slow to build. It lies in `__pycache__`, and is trusted as bytecode is."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from importlib.util import MAGIC_NUMBER, cache_from_source
from pathlib import Path


def prebuilt(name: str, source: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives, which must follow from `source` alone. Where nothing can be stored, it is built each time."""
    path, key = Path(cache_from_source(__file__)).with_name(f"{name}.built"), MAGIC_NUMBER + source.encode()
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(key + stored[32:]).digest():
            return stored[32:]
    built, temporary = build(), path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        temporary.write_bytes(hashlib.sha256(key + built).digest() + built)
        temporary.replace(path)
    return built
