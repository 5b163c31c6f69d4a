"""The way through the compiler.

text ─ language ─▶ Model ─ dynamics ─▶ System ─ certificates ─▶ Certificate ─ problem ─▶ Problem ─ backends ─▶ data

The runtime's `Solver` works from that data, and a generated module rebuilds it.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dae2sco import language
from dae2sco.backends.data import model_data
from dae2sco.backends.draft import draft
from dae2sco.backends.loading import load
from dae2sco.backends.names import identifiers
from dae2sco.certificates import Method, method_named
from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.conic import answered
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.conservation import find_conserved
from dae2sco.dynamics.structure import check_structure
from dae2sco.dynamics.symmetry import find_shifts, limited_state, moved_limit
from dae2sco.dynamics.system import System
from dae2sco.errors import Dae2scoError, InfeasibleError, InputError, NoOptimumError, ProofError, UncertifiedError
from dae2sco.language.model import Model
from dae2sco.language.scope import AS_A_PARAM
from dae2sco.options import UNPROVED, Options
from dae2sco.problem import Problem, formulate
from dae2sco.proof.conserved import with_conserved
from dae2sco.runtime.model.arguments import param_vector
from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.model.unmoved import moved_by
from dae2sco.runtime.nlp.steady import UnsolvedError

if TYPE_CHECKING:
    from dae2sco.parallel import Remote

Report = Callable[[str], None]
PathName = str | PathLike[str]


def _quiet(_: str) -> None:
    """Shows no progress."""


def analyse(model: Model) -> System:
    """Finds the model's symmetries and conserved quantities.

    Where a quantity is conserved because the states can shift together, as momentum is, the shift is used instead,
    unless it would move an `always` constraint.
    """
    check_structure(model)
    shifts = find_shifts(model)
    if shifts and not moved_limit(model, model.always, shifts):
        return System(model, shifts)
    conserved, unheld = find_conserved(model)
    held = with_conserved(model, conserved)
    return System(held, find_shifts(held) if conserved else shifts, conserved, unheld)


def require_unmoved(system: System) -> None:
    """Refuses an uncertain value that moves the plain optimum, or the feasible point nearest to the guesses."""
    if not system.model.uncertain:
        return
    functions = draft(system, Options(method="none")).functions
    steady, plant, params = functions.steady, functions.plant, param_vector(functions.plant, {})
    with np.errstate(all="ignore"):
        points = [steady.nearest_to_guess(params)]
        with suppress(UnsolvedError):
            points.append(steady.optimum(params).variables)
        scale = steady.box(params).scale
        faults = [moved_by(functions.equilibria, point, params, scale) for point in points if point is not None]
    for place, cause in filter(None, faults):
        item = system.model.declarations[plant.param_label(place).partition("[")[0]]
        raise InputError(cause, item.location, "narrow its range" if "duration" in cause else AS_A_PARAM)


def _at_worst(system: System) -> System:
    """Sets each uncertain value's default to its worst case in a simulation, so that a certificate is tuned there."""
    if not system.model.is_ranged:
        return system
    solver = draft(system, Options(method="simulate"))
    nearby = Certificate("simulate", ({"kind": "nearby", "horizon": "auto"},)).to_dict()
    entries = solver.solve({}, basins=solver.functions.basins(nearby)).disturbances.values()
    worst = {k: v for each in sorted(entries, key=itemgetter("binding")) for k, v in each.get("worst", {}).items()}
    declarations = dict(system.model.declarations)
    for item in system.model.uncertain:
        values = [
            worst.get(item.domain.label(item.name, row), each) for row, each in enumerate(np.asarray(item.values))
        ]
        declarations[item.name] = replace(item, values=np.array(values))
    return replace(system, model=replace(system.model, declarations=declarations))


def _searched(method: Method, optimiser: Optimiser) -> Certificate:
    try:
        with answered():
            return method.search(optimiser)
    except UncertifiedError as error:
        if (plain := optimiser.plain()).status == "infeasible":
            raise InfeasibleError(plain.message) from error
        if plain.status == "failed":
            raise NoOptimumError(plain.message) from error
        raise


def certify(system: System, options: Options, report: Report = _quiet, deadline: float = math.inf) -> Problem:
    """Searches for a certificate, at most until `deadline`, and proves it; or raises `UncertifiedError`."""
    if options.facets != "exact" and options.method not in ("lure", "auto"):
        raise InputError(f"facets '{options.facets}' are for the method lure, not {options.method}")
    if options.method != "none" and not system.model.size("state"):
        raise UncertifiedError("the model has no states, so there is nothing to certify", hint="use --method none")
    if (unheld := system.unheld) and options.method not in ("none", "simulate", "discretize"):
        raise UncertifiedError(unheld.cause, unheld.location, unheld.hint)
    name = "lure" if options.facets != "exact" else options.method
    if name not in ("auto", "local", *UNPROVED) and (state := limited_state(system)):
        cause = f"nothing restores {state}, and {name} cannot bound where it comes to rest"
        raise UncertifiedError(
            cause, hint=f"use --method local; or if only differences matter, write 'relative {state}'"
        )
    method = method_named(name)
    method.applies(system, options)
    require_unmoved(system)
    quick = replace(options, path="integrated")  # while a certificate is sought, uncertain values count as params
    optimiser = Optimiser(system, options, lambda: draft(_at_worst(system), quick, ranged=False), report, deadline)
    while True:  # `auto` has a few methods, and tries none twice
        report("searching for a certificate")
        try:
            certificate = _searched(method, optimiser)
        except BreakdownError as error:
            raise Dae2scoError(str(error)) from error
        report("checking the proof")
        try:
            return formulate(system, certificate, options)
        except ProofError as error:
            cause = f"the checker rejects the certificate: {error.cause}"
            if method is not method_named("auto") or certificate.method in optimiser.rejected:
                raise UncertifiedError(cause, hint="try another method") from error
            optimiser.rejected[certificate.method] = cause


class Compiled:
    """A model with its proved certificate, to solve on the installed runtime or to write as a module."""

    def __init__(self, problem: Problem, report: Report, began: float) -> None:
        self._problem = problem
        self._solver = load(model_data(problem.system), problem.record, report=report)
        self._seconds = time.perf_counter() - began

    def stop_when(self, interrupted: Callable[[], bool]) -> None:
        """Makes a solve return its best checked point as soon as `interrupted()` is true."""
        self._solver.attach(interrupted=interrupted)

    def keep_with(self, keep: Callable[[Any], None]) -> None:
        """Under a time limit, `keep` is given each new solution that would stand if the time were up."""
        self._solver.attach(keep=lambda solution: keep(self._timed(solution)))

    def solve(self, /, *, start: Any = None, time_limit: Any = None, executor: Any = None, **params: Any) -> Any:
        """The best operating point for these params, as the `solve` of a generated module finds it."""
        if executor is not None:
            self._solver.attach(worker=self._remote.work)
        return self._timed(self._solver.solve(self._given(params), start, time_limit, executor))

    def simulate(self, solution: Any, disturbance: str, duration: float | None = None, uncertain: Any = None) -> Any:
        """The response to one disturbance, as the `simulate` of a generated module gives it."""
        return self._solver.simulate(solution, disturbance, duration, uncertain)

    def nlp(self, /, *, start: Any = None, **params: Any) -> Any:
        """The CasADi problem, as the `nlp` of a generated module gives it."""
        return self._solver.nlp(self._given(params), start)

    def write(self, path: PathName) -> None:
        """Writes a package if `path` ends in a slash or is a generated package, and otherwise one file.

        A file that dae2sco did not generate is never replaced.
        """
        from dae2sco.backends.output import write_module

        write_module(path, self._problem)

    @cached_property
    def _remote(self) -> "Remote":
        from dae2sco.parallel import Remote

        return Remote.of(self._solver.data, self._problem.record)

    def _timed(self, solution: Any) -> Any:
        return replace(solution, seconds=solution.seconds | {"compile": self._seconds})

    def _given(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """The params by their names in the model. As in a module, `lambda_` is `lambda`, and None is the default."""
        model = self._problem.system.model
        spelling = identifiers(model.declarations)
        names = {spelling[item.name]: item.name for item in model.params}
        named = {names[word]: value for word, value in arguments.items() if word in names and value is not None}
        return named | {word: value for word, value in arguments.items() if word not in names}


def compile_model(
    model: Model,
    options: Mapping[str, Any],
    report: Report = _quiet,
    began: float | None = None,
    deadline: float = math.inf,
) -> Compiled:
    began = time.perf_counter() if began is None else began
    chosen = Options.of(model.settings, options)
    report("analysing the equations")
    with np.errstate(all="ignore"):  # whatever the caller has chosen; it holds for this thread alone
        return Compiled(certify(analyse(model), chosen, report, deadline), report, began)


def compile(
    file: PathName | None = None,
    /,
    *,
    data: PathName | Sequence[PathName] = (),
    set: Mapping[str, Any] | None = None,
    progress: Report = _quiet,
    **options: Any,
) -> Compiled:
    """Compiles a `.dae` file.

    `data` names data files, `set` overrides consts and params, and `progress` is called with a line on each long
    step. The `options` are those of the command line, and override the model's `certificate` block. Raises
    `InputError` for bad input, and `UncertifiedError` where no certificate is found. A solver that is missing or
    crashes raises a plain `Dae2scoError`. Where no file comes first, `path` names it and is not the option.
    """
    if file is None and (file := options.pop("path", None)) is None:
        raise TypeError("compile() needs a model file")
    began = time.perf_counter()
    files = [data] if isinstance(data, str | PathLike) else data
    progress("reading the model")
    return compile_model(language.load(Path(file), [Path(each) for each in files], set), options, progress, began)
