"""Reads the records of a proof file, with every number exact."""

import gzip
import io
import json
import math
import struct
from collections.abc import Callable, Iterator
from fractions import Fraction

from flint import arb, fmpq

from .verdicts import DamagedError

FIRST_LINE = b"dae2sco proof 1\n"


def rational(text: str | float) -> fmpq:
    return fmpq(*Fraction(text).as_integer_ratio())


def balls(numbers: tuple[float, ...], shape: list[int]) -> list:
    """Nested lists of exact balls. None stands for what is not finite, so that no sum can be formed with it."""
    if len(shape) == 1:
        return [arb(number) if math.isfinite(number) else None for number in numbers]
    size = math.prod(shape[1:])
    return [balls(numbers[k * size : (k + 1) * size], shape[1:]) for k in range(shape[0])]


def records(data: bytes, array: Callable = balls, decimal: Callable = rational) -> Iterator[dict]:
    if not data.startswith(FIRST_LINE):
        raise DamagedError("this is not a proof file of format 1")
    stream = gzip.GzipFile(fileobj=io.BytesIO(data[len(FIRST_LINE) :]))

    def with_numbers(fields: dict) -> object:
        if list(fields) != ["doubles"]:
            return fields
        count = math.prod(fields["doubles"])
        if not 0 <= count <= 2**27:
            raise DamagedError("an array has an impossible size")
        return array(struct.unpack(f"<{count}d", stream.read(8 * count)), fields["doubles"])

    while line := stream.readline(64 * 2**20):
        yield json.loads(line, object_hook=with_numbers, parse_float=decimal)
