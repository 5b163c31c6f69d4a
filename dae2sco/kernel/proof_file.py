"""Reads a proof file, in the format of docs/proofs.md, and checks it record by record. Nothing in it is run."""

import gzip
import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from typing import IO, Any

import numpy as np

from dae2sco.kernel.branch import Continuation
from dae2sco.kernel.chebyshev import TERMS
from dae2sco.kernel.ellipsoid import Ellipsoid
from dae2sco.kernel.final_set import LocalClaim
from dae2sco.kernel.metric import Ball, Metric
from dae2sco.kernel.model import Model
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.theorem import Checker, Outcome, Theorem
from dae2sco.kernel.transfers import TransferClaim
from dae2sco.kernel.tube import Corridor, NotProvedError, Tube

MARK, FORMAT = b"dae2sco proof ", 1
MOST_TEXT, MOST_DOUBLES = 2**26, 2**27  # of one record
CLAIMS: Mapping[str, Any] = {
    "branch": Continuation,
    "local set": LocalClaim,
    "stretch": Tube,
    "corridor": Corridor,
    "ellipsoid": Ellipsoid,
    "ball": Ball,
    "weights": TransferClaim,
}


class DamagedError(ValueError):
    """A file is no proof that this version can read."""


@contextmanager
def reading() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (NotProvedError, DamagedError):
        raise
    except MemoryError:
        raise DamagedError("checking this proof needs more memory than there is") from None
    except Exception as error:  # whatever a malformed record has caused
        raise DamagedError(f"this proof is damaged or cut short ({type(error).__name__}: {error!s:.100})") from error


class ProofFile:
    """The witness whose claims are the file's records, in turn. `head` is the first record."""

    def __init__(self, file: IO[bytes]) -> None:
        if not (first := file.readline(64)).startswith(MARK):
            raise DamagedError("this is not a proof that dae2sco wrote")
        if first != b"%s%d\n" % (MARK, FORMAT):
            stated = first[len(MARK) :].decode(errors="replace").strip()
            raise DamagedError(f"this proof has the format {stated!r}, and this version reads only format {FORMAT}")
        self._stream, self._room, self._claims = gzip.GzipFile(fileobj=file), 0, CLAIMS
        self._metric: Metric | None = None
        with reading():
            self.head = self._record()
            self.model = Model(self.head["model"])

    def _record(self) -> Any:
        """A line of JSON, and then the doubles of each array that it describes."""
        if len(line := self._stream.readline(MOST_TEXT)) == MOST_TEXT:
            raise DamagedError(f"a record of this proof has more text than the limit of {MOST_TEXT >> 20} MB")
        self._room, record = MOST_DOUBLES, json.loads(line)
        return {name: part if name in ("model", "module") else self._decoded(part) for name, part in record.items()}

    def _decoded(self, part: Any) -> Any:
        if not isinstance(part, dict):
            return [self._decoded(each) for each in part] if isinstance(part, list) else part
        if "doubles" in part:
            if not (min(part["doubles"]) >= 0 and (count := math.prod(map(float, part["doubles"]))) <= self._room):
                raise DamagedError(f"a record of this proof has more numbers than the limit of {MOST_DOUBLES:,}")
            self._room -= int(count)
            return np.frombuffer(self._stream.read(8 * int(count)), "<f8").reshape(part["doubles"])
        fields = {name: self._decoded(each) for name, each in part.items() if name != "kind"}
        if part["kind"] == "ellipsoid":  # only the lower triangles of Q are stored
            rows, columns = np.tril_indices(size := self.model.states)
            shape = np.empty((TERMS, size, size))
            shape[:, rows, columns] = shape[:, columns, rows] = fields.pop("triangles").reshape(TERMS, len(rows))
            fields["shape"] = shape
        elif part["kind"] == "ball":  # its metric is that of the last ball, unless it has a transform of its own
            if "transform" in fields:
                self._metric = Metric(
                    fields.pop("transform"), ~np.isin(np.arange(self.model.states), self.model.anchors)
                )
            fields["metric"] = self._metric
        return self._claims[part["kind"]](**fields)

    def _claim(self, *_: Any) -> Any:
        return self._record()["claim"]

    equilibrium = exact = final_set = branch = _claim

    def tubes(self, *_: Any) -> Iterator[Tube]:
        """A claim of null ends a period."""
        return iter(self._claim, None)

    def rejected(self, error: NotProvedError) -> None:
        """There is no other attempt."""

    def theorem(
        self,
        checker_for: Callable[[Mapping[str, Any]], Checker] | None = None,
        claims: Mapping[str, Any] = CLAIMS,
        told: Callable[[str], None] = lambda _: None,
    ) -> Theorem:
        """Raises `NotProvedError` or `DamagedError` unless all holds. A certificate brings checkers and claims."""
        own, head, outcomes, self._claims = Checker(self.model), self.head, list[Outcome](), claims
        with reading():
            for piece in takewhile(bool, iter(self._record, None)):  # an empty record ends the proof
                told(name := piece["disturbance"])
                checker, fixed = (
                    checker_for(piece) if checker_for else own,
                    np.append(head["point"], head["params"])[: own.fixed],
                )
                held = np.append(fixed, piece["low"]), np.append(fixed, piece["high"])
                if not (len(held[0]) == len(held[1]) == len(self.model.held) and np.isfinite(held).all()):
                    raise DamagedError("this proof's operating point does not fit its model")
                try:
                    schedule = Schedule(checker.dynamics, checker.model.event(name), held)
                    outcomes.append(checker.outcome(schedule, checker.placed(schedule, self), lambda _: [self]))
                except NotProvedError as error:
                    raise NotProvedError(f"{name}: {error}") from None
            if self._stream.read(1):
                raise DamagedError("this proof goes on past its end")
            return Theorem(own, head["point"], head["params"], (head["low"], head["high"]), outcomes)
