"""Proofs of small models, and their records as plain objects that are easy to change."""

import gzip
import io
import json
import math
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from support import solved

from dae2sco.kernel.proof_file import ProofFile

SAMPLE = Path(__file__).parents[1] / "released" / "formats" / "arm-1.proof"
FIRST_LINE = b"dae2sco proof 1\n"
MODELS = {
    "algebraic": """
        param top = 3; decision k in [0.5, 1]
        state x guess 1; algebraic z guess 1; input u = 1
        der(x) = 2 * k * (1 - z)
        z^2 = x * u
        maximize k
        subject to low: x <= 2
        always roof: z <= top
        finally back: x >= 0.5
        disturbance surge { jump: x = 1.1 * x; jump: x = x + 0.1 * z; during 0.5: u = 2; after: u = 1.2 }
    """,
    "uncertain": """
        uncertain size in [0.2, 0.3]; uncertain rate in [1, 1.1]
        state x; input u = 0
        der(x) = u - rate * x + x^2
        disturbance push { during 1: u = size }
    """,
    "balls": """
        set S = 1..8
        state angle; state x[S]
        relative angle
        der(angle) = sum(x[i] for i in S)
        der(x[i]) = -i * x[i] + x[i]^2 for i in S
        disturbance kick { jump: x[i] = 0.7 for i in S }
    """,
    "weights": """
        state a guess 2; state b guess 1; input on = 1
        let flow = sqrt(max(a - b, 0))
        der(a) = on - flow
        3 * der(b) = flow - on * b
        disturbance stop { during 2: on = 0 }
    """,
    "fences": """
        state h guess 1; state total; input u = 2
        relative total
        der(h) = u - 2 * sqrt(max(h, 0))
        der(total) = h
        disturbance stop { during 2: u = 0 }
    """,
}


@cache
def proof(name):
    """The bytes of the proof of one of the `MODELS`, or of the stored one of the README's arm."""
    if name == "arm":
        return SAMPLE.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        solution = solved(MODELS[name], method="local")
        solution.write_proof(path := Path(folder) / "answer.proof")
        return path.read_bytes()


def records_of(data):
    stream = io.BytesIO(gzip.decompress(data.removeprefix(FIRST_LINE)))

    def decoded(part):
        if "doubles" not in part:
            return part
        return np.frombuffer(stream.read(8 * math.prod(part["doubles"]))).reshape(part["doubles"]).copy()

    return [json.loads(line, object_hook=decoded) for line in stream]


def file_of(records):
    parts = []
    for record in records:
        arrays = []
        line = json.dumps(record, default=lambda array, arrays=arrays: arrays.append(array) or {"doubles": array.shape})
        parts += [line.encode(), b"\n", *(np.asarray(array, float).tobytes() for array in arrays)]
    return FIRST_LINE + gzip.compress(b"".join(parts), 1)


def verified(data):
    return ProofFile(io.BytesIO(data)).theorem()


def places(part):
    """Each list or object within it, with each of its keys."""
    for key in part if isinstance(part, dict) else range(len(part)) if isinstance(part, list) else ():
        yield part, key
        yield from places(part[key])


ODDITIES = [None, True, 0, -1, 2, 0.5, 1e308, 10**400, float("nan"), "", "x", [], [0], [[]], {}, {"kind": "ball"}]
ODDITIES += [np.zeros(0), np.ones((2, 2)), {"doubles": [-1]}, {"doubles": [2.5]}, {"doubles": []}, ["time"]]


def scrambled(data, seed):
    """With one value of its records removed, made odd, or taken from elsewhere."""
    random, records = np.random.default_rng(seed), records_of(data)
    spots = list(places(records))
    (part, key), (other, source) = (spots[k] for k in random.integers(len(spots), size=2))
    if (way := random.integers(4)) == 0:
        del part[key]
    else:
        part[key] = (
            records_of(file_of([[other[source]]]))[0][0] if way == 1 else ODDITIES[random.integers(len(ODDITIES))]
        )
    return file_of(records)
