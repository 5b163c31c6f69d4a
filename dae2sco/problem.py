"""A system and its proved certificate: all that a back end needs."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

from dae2sco import proof
from dae2sco.certificates.certificate import Certificate
from dae2sco.dynamics.symmetry import moved_limit
from dae2sco.dynamics.system import System, shift_records
from dae2sco.language.expressions import Ref, references
from dae2sco.language.trees import decode
from dae2sco.options import Options
from dae2sco.proof.conserved import gain_of

_CLAIMLESS = {"nearby", "anywhere"}  # the kinds of piece whose regions are not said to be invariant


@dataclass(frozen=True, eq=False)
class Problem:
    """`record` is what a module stores, from which `verify` checks it again; `proof` is what the checker showed."""

    system: System
    options: Options
    certificate: Certificate
    record: dict[str, Any]
    proof: tuple[str, ...]

    @property
    def source_hash(self) -> str:
        return hashlib.sha256(self.system.model.sources.text.encode()).hexdigest()


def structure_of(system: System) -> dict[str, Any]:
    """What the runtime must know of the equations, besides the equations themselves.

    `shifts` are the directions in which the states can move together without changing any rate. `dosed` lists the
    states of a conserved quantity to which a jump adds, so that they never return. `displaced` lists the `finally`
    statements whose value such a shift changes.
    """
    model = system.model
    changed = (decode(each["quantity"]) for each in system.conserved if gain_of(each) in model.declarations)
    states = (ref for quantity in changed for ref in references(quantity) if ref.target in model.offsets)
    dosed = {model.offsets[ref.target] + row for ref in states if type(ref) is Ref for row in ref.index.tolist()}
    unrestored = [shift for shift in system.shifts if not shift.relative]
    displaced = [number for number, item in enumerate(model.final) if moved_limit(model, [item], unrestored)]
    return {"shifts": shift_records(system), "dosed": sorted(dosed), "displaced": displaced}


def formulate(system: System, certificate: Certificate, options: Options) -> Problem:
    """Passes a certificate through the checker, exactly as it will be stored. Raises `ProofError` if it fails."""
    sources = system.model.sources
    record = {
        "options": asdict(options),
        "certificate": json.loads(json.dumps(certificate.to_dict(), allow_nan=False)),
        "shifts": shift_records(system),
        "source": {"filename": sources.filename, "text": sources.text, "data": sources.data},
    }
    record |= {"conserved": list(system.conserved)} if system.conserved else {}
    claims = not certificate.kinds <= _CLAIMLESS
    shown = proof.check(system.model, record["certificate"], record["shifts"]) if claims else []
    return Problem(system, options, certificate, record, tuple(shown))
