"""Writes the proof of a certified answer: its final check is made again, and each claim is recorded."""

import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from dae2sco.kernel.proof_file import FORMAT, MARK
from dae2sco.runtime.check.final import Certified, Evidence, Rejection
from dae2sco.runtime.check.recording import Recorder
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.search.horizon import first_horizon
from dae2sco.runtime.search.instance import Functions, Instance, SolveOptions
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import Monitor
from dae2sco.runtime.work.pace import Progress

_LOCAL = {"method": "local", "pieces": [{"kind": "local"}], "piece_of": {}}
_QUICK_LOCAL = 200  # states, up to which a dense proof takes seconds
_RESERVE = 0.2  # see `Equations`


def require_replaceable(path: Path) -> None:
    """A path may be new, or hold an empty file or a proof."""
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(MARK)) not in (b"", MARK):
                raise FileExistsError(17, "it holds something other than a proof, so it is left as it is", str(path))


@dataclass(frozen=True)
class ProofWriter:
    """For the solver of this `data` and `record`, and the `evidence` that it found under one method and `scale`.

    It builds functions of its own, so that it neither waits for a later solve nor disturbs one.
    """

    data: Mapping[str, Any]
    record: Mapping[str, Any]
    settings: SolveOptions
    monitor: Monitor
    method: str
    scale: Array
    evidence: Certified

    def __call__(self, path: Path) -> None:
        require_replaceable(path := path.resolve())
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".dae2sco-{secrets.token_hex(6)}.tmp")
        try:
            with temporary.open("xb") as file, np.errstate(all="ignore"):
                self._write(file)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def _write(self, file: IO[bytes]) -> None:
        """A proof that ends in `local` sets is preferred, since the kernel alone can check it."""
        own = self.record["certificate"]
        own, failure = own if own["method"] == self.method else own["fallback"], ""
        quick = own["method"] != "local" and self.evidence.theorem.model.states <= _QUICK_LOCAL
        for certificate, reserve in [*[(_LOCAL, _RESERVE)] * quick, (own, _RESERVE), (own, 0.0)]:
            file.truncate(file.seek(0))
            if isinstance(found := self._recorded(file, certificate, reserve), Certified):
                return
            failure = str(found) if isinstance(found, Rejection) else "its path could only be integrated"
        raise ArithmeticError(f"the proof was not found a second time: {failure}")

    def _recorded(self, file: IO[bytes], certificate: Mapping[str, Any], reserve: float) -> Evidence | Rejection:
        theorem, horizon = self.evidence.theorem, self.evidence.horizon
        functions = Functions(Plant(self.data, self.record["source"]["filename"]), self.settings)
        functions.steady.scale, point, params = self.scale, theorem.point.copy(), theorem.params.copy()
        functions.encloser.checker.dynamics.flowing.reserve = reserve
        instance = Instance(functions, functions.basins(certificate), params, replace(self.monitor, executor=None))
        if certificate is _LOCAL:
            horizon = Horizon(max(horizon.length, first_horizon(instance, point)[0]), patient=True)
        file.write(b"%s%d\n" % (MARK, FORMAT))
        instance.check.recorder = recorder = Recorder(file)
        module = {} if certificate["method"] == "local" else {"module": {**self.record, "certificate": certificate}}
        low, high = theorem.ranges
        recorder.write(model=theorem.model.data, point=point, params=params, low=low, high=high, **module)
        found = instance.check.evidence(point, horizon, progress=Progress(self.monitor.report, "writing the proof"))
        recorder.write()
        return found
