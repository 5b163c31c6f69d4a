"""Writes the claims that the kernel accepts into a proof file, in the format of docs/proofs.md."""

import gzip
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import IO, Any

import numpy as np

from dae2sco.kernel.metric import Metric
from dae2sco.kernel.proof_file import CLAIMS
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.tube import NotProvedError, Tube

_KINDS = {kind.__name__: name for name, kind in CLAIMS.items()}
PAPER_KINDS = {"CertificateClaim": "certificate set", "EnergyClaim": "energy"}


class Recorder:
    """With no `file` it records nothing. Each record is a gzip member of its own, so that the latest can be undone."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self.file, self._metric = file, list[Metric]()

    def write(self, **record: Any) -> None:
        assert self.file
        arrays = list[np.ndarray]()

        def encoded(part: Any) -> Any:
            if isinstance(part, np.ndarray):
                arrays.append(part)
                return {"doubles": part.shape}
            assert is_dataclass(part)
            found = {each.name: getattr(part, each.name) for each in fields(part)}
            if (metric := found.pop("metric", None)) and [metric] != self._metric:
                self._metric, found["transform"] = [metric], metric.transform
            if (shape := found.pop("shape", None)) is not None:
                found["triangles"] = shape[:, *np.tril_indices(shape.shape[1])]
            return {"kind": (_KINDS | PAPER_KINDS)[type(part).__name__], **found}

        line = json.dumps(record, default=encoded, allow_nan=False, separators=(",", ":")).encode()
        self.file.write(
            gzip.compress(b"".join([line, b"\n", *(each.astype("<f8").tobytes() for each in arrays)]), 1, mtime=0)
        )

    def position(self) -> int:
        self._metric = []
        return self.file.tell() if self.file else 0

    def undo(self, position: int) -> None:
        if self.file:
            self.file.truncate(self.file.seek(position))

    @contextmanager
    def piece(self, schedule: Schedule, sparse: bool) -> Iterator[None]:
        """One disturbance over one box of uncertain values. If its proof fails, nothing of it is left."""
        start, fixed = self.position(), len(schedule.held[0]) - len(schedule.model.uncertain)
        if self.file:
            low, high = (end[fixed:] for end in schedule.held)
            self.write(disturbance=schedule.event.name, low=low, high=high, **({"sparse": True} if sparse else {}))
        try:
            yield
        except NotProvedError:
            self.undo(start)
            raise

    def recorded(self, witness: Any) -> Any:
        return _Recorded(self, witness) if self.file else witness


class _Recorded:
    """A witness that makes the claims of another, and writes each down."""

    def __init__(self, recorder: Recorder, witness: Any) -> None:
        self._recorder, self._witness, self._start = recorder, witness, recorder.position()

    def __getattr__(self, question: str) -> Any:
        def answered(*given: Any) -> Any:
            self._recorder.write(claim=(claim := getattr(self._witness, question)(*given)))
            return claim

        return answered

    def tubes(self, *given: Any) -> Iterator[Tube]:
        for tube in self._witness.tubes(*given):
            yield tube
            self._recorder.write(claim=tube)
        self._recorder.write(claim=None)

    def rejected(self, error: NotProvedError) -> None:
        self._recorder.undo(self._start)
        self._witness.rejected(error)
