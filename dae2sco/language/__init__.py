"""Text and data to a `Model`."""

from dae2sco.language.model import Model, Sources
from dae2sco.language.reader import load, parse, reload

__all__ = ["Model", "Sources", "load", "parse", "reload"]
