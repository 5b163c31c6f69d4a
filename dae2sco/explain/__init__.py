"""`dae2sco explain`: what the compiler makes of a model, in the user's names."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from dae2sco.compiler import certify
from dae2sco.dynamics.system import System
from dae2sco.errors import UncertifiedError
from dae2sco.explain import forms, optimisation, reading
from dae2sco.explain.document import Document, refused
from dae2sco.explain.notation import Notation
from dae2sco.explain.pieces import certificate_lines
from dae2sco.explain.recasting import recast_lines
from dae2sco.options import Options


def explain(system: System, options: Options, report: Callable[[str], None]) -> Document:
    """Every section. One that does not apply says why, and so does the certificate's if none is found."""
    notation, problem = Notation(system.model), None
    try:
        problem = certify(system, options, report)
        proof = list(certificate_lines(notation, problem))
    except UncertifiedError as error:
        proof = refused(error, "No certificate")
    report("reading the equations' forms")
    sections = {
        "Variables": list(reading.variables(notation)),
        "Equations": list(reading.equations(notation)),
        "Shifts": list(reading.shifts(notation, system)),
    }
    for title, lines in (
        ("Gradient form", forms.gradient),
        ("Lur'e form", forms.lure),
        ("Recast system", partial(recast_lines, problem=problem)),
    ):
        try:
            sections[title] = list(lines(notation, system))
        except UncertifiedError as error:
            sections[title] = refused(error, "None")
    report("resolving the Taylor map")
    taylor = list(optimisation.taylor_map(notation, system, options, problem))
    with suppress(UncertifiedError):
        taylor += optimisation.first_terms(notation, system)
    nlp = list(optimisation.nlp(notation, options, problem))
    sections |= {"Taylor map": taylor, "Lyapunov function": proof, "NLP": nlp}
    return Document(f"Model {system.model.name}", sections)
