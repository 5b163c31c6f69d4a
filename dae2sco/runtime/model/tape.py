"""An expression graph as a short list of vector operations, to be run in another arithmetic."""

from collections.abc import Mapping, Sequence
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
        depth: dict[int, int] = {}
        node: dict[int, int] = {}
        groups: dict[tuple[int, str], list[Sequence[int]]] = {}
        constants: list[float] = []
        outputs = [0] * expressions.numel()
        made: dict[int, tuple[str, int, int]] = {}
        nudges: set[int] = set()
        same: dict[int, int] = {}  # registers that only add the nudge to another
        kind_of, reads_of, writes_of = function.instruction_id, function.instruction_input, function.instruction_output
        for step in range(function.n_instructions()):
            operation, reads, writes = _OPERATION_NAMES[kind_of(step)], reads_of(step), writes_of(step)
            if same and operation not in ("input", "const"):
                reads = [same.get(read, read) for read in reads]
            if operation == "output":
                outputs[writes[1]] = reads[0]
            elif operation == "input":
                node[writes[0]], depth[writes[0]] = reads[1], 0
            elif operation == "const":
                node[writes[0]], depth[writes[0]] = symbols.numel() + len(constants), 0
                constants.append(function.instruction_constant(step))
                if constants[-1] == NUDGE:
                    nudges.add(writes[0])
            elif nudges and operation == "add" and len(others := [read for read in reads if read not in nudges]) == 1:
                same[writes[0]] = others[0]
            else:
                operation, first, second = made[writes[0]] = _fused(operation, reads[0], reads[-1], made)
                depth[writes[0]] = 1 + max(depth[first], depth[second])
                groups.setdefault((depth[writes[0]], operation), []).append((writes[0], first, second))
        self.constants = np.array(constants)
        self.nodes = symbols.numel() + len(constants)
        self.batches = []
        for (_, operation), members in sorted(groups.items()):
            results = np.arange(self.nodes, self.nodes + len(members))
            node.update(zip((member[0] for member in members), results.tolist(), strict=True))
            operands = (np.array([node[member[side]] for member in members]) for side in (1, 2))
            self.batches.append(Batch(operation, results, *operands))
            self.nodes += len(members)
        self.outputs = np.array([node[register] for register in outputs], dtype=int)


def _fused(operation: str, a: int, b: int, made: Mapping[int, tuple[str, int, int]]) -> tuple[str, int, int]:
    below = made.get(b, ("", -1, -1))
    if operation == "add" and below[0] == "le" and made.get(a) == ("le", below[2], below[1]):
        return "orders", below[1], below[2]
    if operation == "div" and below[0] == "hypot" and a in below[1:]:
        return "cosine", a, below[2] if a == below[1] else below[1]
    return operation, a, b
