"""An expression graph as a short list of vector operations, to be run in another arithmetic."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from dae2sco.runtime.model.kernels import SX

NUDGE = 1e-305  # added under a root, it keeps the slope at zero a number in floating point. A tape leaves it out
_OPERATION_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


@dataclass(frozen=True)
class Batch:
    """Nodes `results[k] = operation(first[k], second[k])`, none of which needs another of the batch."""

    operation: str
    results: NDArray[np.int64]
    first: NDArray[np.int64]
    second: NDArray[np.int64]


class Tape:
    """Nodes are numbered: the symbols first, then `constants`, then the results of the `batches` in turn.

    Two quotients that CasADi writes in slopes would divide by zero if their parts were bounded one by one. So
    (a <= b) + (b <= a) becomes the operation `orders`, and a / hypot(a, b) becomes `cosine`, each of a and b.
    """

    def __init__(self, symbols: SX, expressions: SX) -> None:
        function = ca.Function("tape", [symbols], [ca.densify(expressions)], {"live_variables": False})
        count, steps = symbols.numel(), range(function.n_instructions())
        depth, constants, outputs = [0] * len(steps), list[float](), [0] * expressions.numel()
        node = np.zeros(len(steps), dtype=np.int64)  # of each register
        groups: dict[tuple[int, str], list[tuple[int, int, int]]] = {}
        made: dict[int, tuple[str, int, int]] = {}
        nudges: set[int] = set()
        same: dict[int, int] = {}  # registers that only add the nudge to another
        parts = function.instruction_id, function.instruction_input, function.instruction_output
        for step, kind, reads, writes in zip(steps, *(map(part, steps) for part in parts), strict=True):
            operation = _OPERATION_NAMES[kind]
            if operation == "input":
                node[writes[0]] = reads[1]
            elif operation == "const":
                node[writes[0]] = count + len(constants)
                constants.append(function.instruction_constant(step))
                if constants[-1] == NUDGE:
                    nudges.add(writes[0])
            else:
                first, second = (
                    (same.get(reads[0], reads[0]), same.get(reads[-1], reads[-1])) if same else (reads[0], reads[-1])
                )
                if operation == "output":
                    outputs[writes[1]] = first
                elif nudges and operation == "add" and (first in nudges) != (second in nudges):
                    same[writes[0]] = second if first in nudges else first
                else:
                    if second in made:
                        operation, first, second = _fused(operation, first, second, made)
                    if operation in ("le", "hypot"):
                        made[writes[0]] = operation, first, second
                    depth[writes[0]] = level = 1 + max(depth[first], depth[second])
                    groups.setdefault((level, operation), []).append((writes[0], first, second))
        self.constants, self.nodes, self.batches = np.array(constants), count + len(constants), list[Batch]()
        for (_, operation), members in sorted(groups.items()):
            registers, firsts, seconds = np.array(members).T
            node[registers] = results = np.arange(self.nodes, self.nodes + len(members))
            self.batches.append(Batch(operation, results, node[firsts], node[seconds]))
            self.nodes += len(members)
        self.outputs = node[outputs]


def _fused(operation: str, a: int, b: int, made: Mapping[int, tuple[str, int, int]]) -> tuple[str, int, int]:
    below = made.get(b, ("", -1, -1))
    if operation == "add" and below[0] == "le" and made.get(a) == ("le", below[2], below[1]):
        return "orders", below[1], below[2]
    if operation == "div" and below[0] == "hypot" and a in below[1:]:
        return "cosine", a, below[2] if a == below[1] else below[1]
    return operation, a, b
