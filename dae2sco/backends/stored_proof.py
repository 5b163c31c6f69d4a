"""Checks a proof file whose final sets are those of one of the paper's certificates, with the second trusted part."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from dae2sco.backends.data import model_data
from dae2sco.backends.loading import load
from dae2sco.backends.stored import proved_again
from dae2sco.errors import ProofError
from dae2sco.kernel.proof_file import CLAIMS, ProofFile
from dae2sco.kernel.theorem import Checker, Theorem
from dae2sco.runtime.check.recording import PAPER_KINDS
from dae2sco.runtime.energy.tube import EnergyClaim
from dae2sco.runtime.regions.proved import CertificateClaim


def theorem_with_certificate(file: ProofFile, told: Callable[[str], None]) -> Theorem:
    """The certificate is proved for the model's text, and that text must give the very data of the proof."""
    record = file.head["module"]
    certificate = record.get("certificate") if isinstance(record, dict) else None
    problem = proved_again({"CERTIFICATE": json.dumps(certificate), "RECORD": json.dumps(record)})
    if not problem.proof or problem.options.facets == "hull":
        raise ProofError("its certificate proves nothing")
    solver = load(model_data(problem.system), problem.record)
    if json.loads(json.dumps(solver.functions.plant.exact.data)) != file.head["model"]:
        raise ProofError("its certificate belongs to another model")
    events = {event.name: event for event in solver.functions.plant.events}

    def checker_for(piece: Mapping[str, Any]) -> Checker:
        basin = solver.basins[events[piece["disturbance"]]]
        if not (prover := solver.functions.encloser.prover(basin, bool(piece.get("sparse")))):
            raise ProofError("it has a sparse proof of equations that are not in gradient form")
        return prover[0]

    claims = {PAPER_KINDS[kind.__name__]: kind for kind in (CertificateClaim, EnergyClaim)}
    return file.theorem(checker_for, {**CLAIMS, **claims}, told)
