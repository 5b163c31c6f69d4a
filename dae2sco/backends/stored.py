"""Reads a generated module as data, never running it; proves its certificate again, and ties its code to that proof.

Modules outlive the release that wrote them. So reading one relies only on what all of them have: the comment lines
with the mark, the source's hash and the digest, and the two statements `CERTIFICATE = json.loads("…")` and
`RECORD = json.loads("…")`.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from fractions import Fraction
from importlib.machinery import all_suffixes
from pathlib import Path
from typing import Any

from dae2sco import __version__, language, proof
from dae2sco.backends.comparison import (
    RECOMPILE,
    ModuleText,
    require_same_file,
    require_same_model,
    require_same_module,
)
from dae2sco.backends.module import DIGEST, MAIN, MARK, digest, render, render_package
from dae2sco.backends.rounded import rounded_consts
from dae2sco.certificates.certificate import Certificate
from dae2sco.dynamics.symmetry import with_relative
from dae2sco.dynamics.system import Shift, System, shift_records
from dae2sco.errors import InputError, Location, ProofError
from dae2sco.language.model import Model, Sources
from dae2sco.language.text import listed
from dae2sco.options import METHODS, Options
from dae2sco.problem import Problem
from dae2sco.proof.conserved import with_conserved

_SOURCE = "# source: "
_HEAD = 65_536  # bytes within which the mark must stand
_VERSION = re.compile(rf"(?m)^{MARK} (\d[\w.+-]{{0,30}}?)\. ")
_MALFORMED = "the module was edited or cut short: its CERTIFICATE or RECORD is missing or malformed"


@dataclass(frozen=True)
class Verified:
    """`problem` is what the module stores, proved again. `unchecked` says what of its code could not be compared."""

    problem: Problem
    shown: tuple[str, ...]
    unchecked: tuple[str, ...]


@dataclass(frozen=True)
class _Stored:
    """What a module says of itself."""

    certificate: Certificate
    options: Options
    shifts: tuple[Shift, ...]
    sources: Sources
    record: dict[str, Any]


def verify_module(path: Path) -> Verified:
    """What holds of a module. Raises `InputError` if it is none of ours, and `ProofError` if it proves nothing."""
    file = path / MAIN if (path / MAIN).is_file() else path
    module = ModuleText(_read(file))
    stored = _stored(module.literals)
    model = _reloaded(stored.sources)
    try:
        return _verified(module, stored, model, file.parent)
    except ProofError as error:
        if "STRUCTURE" in module.literals or not (rounded := rounded_consts(module, model)):
            raise
        try:
            data = {**stored.sources.data, **rounded}
            found = _verified(module, stored, _reloaded(replace(stored.sources, data=data)), file.parent)
        except ProofError:
            raise error from None
    note = (
        f"the exact values of the consts {listed(rounded)}: an earlier dae2sco rounded them to doubles, and all of "
        f"the above holds for those doubles. To prove the exact values, {RECOMPILE}"
    )
    return replace(found, unchecked=(*found.unchecked, note))


def _verified(module: ModuleText, stored: _Stored, model: Model, folder: Path) -> Verified:
    problem = _problem(stored, model)
    sources, shown = stored.sources, problem.proof
    _check_source(module.text, sources)
    _check_digest(module.text)
    if not shown:
        raise ProofError(
            f"this module holds no certificate: the method {problem.certificate.method} proves nothing",
            hint="compile with --method auto",
        )
    compared, unchecked = _compared(module, problem, folder)
    if problem.options.facets == "hull":
        raise ProofError(
            "hull facets are a relaxation: the module's Lyapunov function is proved, "
            "but its answers are bounds on the cost and are never certified",
            hint="compile with --facets exact or inner",
        )
    intact = [f"the stored {sources.filename} has the hash in the header", "the file matches its digest"]
    return Verified(problem, (*shown, *intact, *compared), tuple(unchecked))


def proved_again(literals: Mapping[str, str]) -> Problem:
    """From the JSON of a CERTIFICATE and a RECORD. Its `proof` is empty if they claim none."""
    stored = _stored(literals)
    return _problem(stored, _reloaded(stored.sources))


def _problem(stored: _Stored, model: Model) -> Problem:
    model, conserved = _held(model, stored.record.get("conserved", ()))
    shown = _proved(model, stored)
    system = System(model, with_relative(model, stored.shifts) if shown else stored.shifts, conserved)
    record = stored.record | {"shifts": shift_records(system)}  # what may drift is read off the model
    return Problem(system, stored.options, stored.certificate, record, shown)


def _compared(module: ModuleText, problem: Problem, folder: Path) -> tuple[list[str], list[str]]:
    """What of the code is as this release would write it, and what could not be compared."""
    version = stated[1] if (stated := _VERSION.search(module.text)) else __version__
    if version != __version__ and not module.has_code:
        return [], ["any code: this file holds only a module's stored objects"]
    without = "--at proves an answer without that code"
    if "STRUCTURE" not in module.literals:
        earlier = (
            f"its code was not compared with its model: it is from dae2sco {version}, which wrote models in another "
            f"form, so an edit would go unnoticed if the digest were renewed with it. {without}"
        )
        return [], [earlier]
    files = render_package(problem) if module.is_package else {MAIN: render(problem)}
    expected = ModuleText(files.pop(MAIN))
    if version != __version__:
        require_same_model(module, expected, version)
        rest = (
            f"the rest of its code, which places the set and checks each answer: it is from dae2sco {version} and "
            f"this is {__version__}, so an edit there would go unnoticed. {without}"
        )
        return ["the code of its model, with its sets and data, is what the stored model gives"], [rest]
    require_same_module(module, expected)
    for name, text in files.items():
        require_same_file(name, _runtime_file(folder, name), text)
    others = [f"{name}, which is not a part of this package" for name in _other_code(folder, files)]
    return [f"all of its code is what dae2sco {version} writes for that model and certificate"], others


def _runtime_file(folder: Path, name: str) -> str:
    try:
        return _read(folder / name)
    except InputError as error:
        raise ProofError(f"the package was edited: {name} is missing, or is another file", hint=RECOMPILE) from error


def _other_code(folder: Path, files: Mapping[str, str]) -> list[str]:
    """What else Python could import from the runtime's folders, perhaps in the place of a file that was compared."""
    found = (path for top in {name.partition("/")[0] for name in files} for path in (folder / top).rglob("*"))
    names = (path.relative_to(folder).as_posix() for path in found if path.parent.name != "__pycache__")
    return sorted(name for name in names if name.endswith(tuple(all_suffixes())) and name not in files)


def _read(path: Path) -> str:
    """The text with the line ends that it was written with."""
    place, hint = Location(str(path)), "give a file or a package that `dae2sco compile` wrote"
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a file", place, hint)
        with path.open("rb") as file:
            head = file.read(_HEAD).removeprefix(b"\xef\xbb\xbf")
            if not any(line.startswith(MARK.encode()) for line in head.splitlines()):
                raise InputError("this is not a module generated by dae2sco", place, hint)
            return (head + file.read()).decode(errors="replace").replace("\r\n", "\n")
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", place, hint) from error


def _stored(literals: Mapping[str, str]) -> _Stored:
    try:
        certificate = json.loads(literals["CERTIFICATE"])
        # A later format may lay out everything else differently, so it is looked at first.
        if certificate["format"] not in proof.FORMATS:
            raise ProofError(
                f"its certificate has format {certificate['format']!r:.20}, which dae2sco {__version__} does not know",
                hint="upgrade dae2sco to the version in the module's first line, or a later one",
            )
        record = json.loads(literals["RECORD"])
        source = record["source"]
        if not isinstance(source["text"], str):
            raise TypeError
        sources = Sources(str(source["filename"]), source["text"], dict(source["data"]))
        options = Options.of({field.name: record["options"].get(field.name) for field in fields(Options)})
        record |= {"options": asdict(options), "certificate": certificate}
        return _Stored(_certificate(certificate), options, tuple(map(_shift, record["shifts"])), sources, record)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise ProofError(_MALFORMED, hint=RECOMPILE) from error


def _certificate(data: Mapping[str, Any]) -> Certificate:
    """The checker reads two levels of certificates, so there may be no third."""
    second = data.get("fallback")
    if data["method"] not in METHODS or not isinstance(data["pieces"], list) or (second and "fallback" in second):
        raise ValueError
    fallback = _certificate(second) if second else None
    return Certificate(data["method"], tuple(data["pieces"]), dict(data["piece_of"]), data["reason"], fallback)


def _shift(data: Mapping[str, Any]) -> Shift:
    direction = dict(zip(data["positions"], map(Fraction, data["amounts"]), strict=True))
    return Shift(data["anchor"], direction, data["free"])


def _reloaded(sources: Sources) -> Model:
    try:
        return language.reload(sources)
    except InputError as error:
        raise ProofError(f"the model that it stores cannot be read\n{error}") from error
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ProofError("the module was edited: the data that it stores is malformed", hint=RECOMPILE) from error


def _held(model: Model, conserved: Any) -> tuple[Model, tuple[Any, ...]]:
    try:
        return with_conserved(model, conserved), tuple(conserved)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ProofError(_MALFORMED, hint=RECOMPILE) from error


def _proved(model: Model, stored: _Stored) -> tuple[str, ...]:
    """What the checker shows; nothing if the module claims no proof."""
    if not (stored.certificate.pieces and stored.certificate.proves):
        return ()
    try:
        return tuple(proof.check(model, stored.record["certificate"], stored.record["shifts"]))
    except ProofError as error:
        raise ProofError(f"the proof fails: {error}") from error


def _check_source(text: str, sources: Sources) -> None:
    stated = next((line for line in text.split("\n") if line.startswith(_SOURCE)), "")
    if not stated.endswith(f"sha256 {hashlib.sha256(sources.text.encode(errors='replace')).hexdigest()}"):
        cause = "the module was edited: the model that it stores does not have the hash in its header"
        raise ProofError(cause, hint=RECOMPILE)


def _check_digest(text: str) -> None:
    """The digest leaves out its own line, so there must be just that one, with nothing else on it."""
    if [line for line in text.split("\n") if line.startswith(DIGEST)] != [DIGEST + digest(text)]:
        raise ProofError(
            "the module was edited: it does not match its digest, so its code may not be the model that was proved",
            hint=f"{RECOMPILE}, and keep formatters away from the generated file",
        )
