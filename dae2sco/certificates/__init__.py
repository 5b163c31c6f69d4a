"""The search for a certificate: one file a method, each with the functions of `method.Method`."""

from importlib import import_module
from typing import cast

from dae2sco.certificates.method import Method


def method_named(name: str) -> Method:
    """Imported when asked for, since some methods need an SDP solver, which is slow to load."""
    return cast(Method, import_module(f"{__name__}.{name}"))
