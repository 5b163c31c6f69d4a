"""Puts a report's words, tables and charts on its page."""

import re
from collections.abc import Callable
from itertools import count
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from dae2sco import __version__
from dae2sco.language.text import printable
from dae2sco.margin.prepared import Prepared
from dae2sco.margin.wording import criterion
from dae2sco.report import MARK, words
from dae2sco.report.drawing import svg
from dae2sco.report.findings import Findings
from dae2sco.report.scenes import Scene
from dae2sco.runtime.results import Solution
from dae2sco.templating import template

_MOST_SCENES = 2
_MOST_PARAMS = 12


def _with_code(text: str) -> Markup:
    """Escapes a text, and sets what is in backquotes as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _template() -> jinja2.Template:
    numbers = count()
    filters: dict[str, Callable[..., Any]] = {
        "code": _with_code,
        "svg": lambda chart: Markup(svg(chart, f"chart {next(numbers)}")),
    }
    return template("report.html.jinja", filters, autoescape=True)


def _scenes(findings: Findings) -> list[dict[str, object]]:
    """The charts of the worst disturbance, and of the next if it binds or the plain optimum fails it."""
    scenes: list[dict[str, object]] = []
    for event in findings.worst[:_MOST_SCENES]:
        outcome = findings.outcome(event)
        if not scenes or outcome.binding or outcome.failure:
            limits = findings.limits(event)
            findings.case.report(f"drawing {event.name}")
            rows = list(Scene(findings.finders, event, outcome.entry or 0.0).rows())
            scenes.append({"outcome": outcome, "limits": limits, "rows": rows})
    return scenes


def _params(case: Prepared) -> list[str]:
    labels = [item.domain.label(item.name, row) for item in case.model.params for row in range(len(item.domain))]
    scalars_first = sorted(zip(labels, case.params, strict=False), key=lambda pair: ("[" in pair[0], not pair[1]))
    shown = [f"{label} = {value:.6g}" for label, value in scalars_first[:_MOST_PARAMS]]
    return shown + [f"and {len(labels) - len(shown):,} more"] * (len(labels) > len(shown))


def _criterion(findings: Findings) -> str:
    """The test that a simulation must pass. The two optima may be given different times to settle."""
    if not findings.failures:
        return ""
    plain, stable = findings.finders["plain"], findings.finders.get("stable")
    differs = stable and abs(stable.watched - plain.watched) > 0.01 * plain.watched
    return criterion(plain) + (
        f" ({stable.watched:.3g} {findings.case.model.time_unit} at the stable optimum)" if stable and differs else ""
    )


def render(case: Prepared) -> tuple[str, Solution]:
    """The page, and the solution that it is about."""
    with np.errstate(all="ignore"):
        findings = Findings(case)
        solution, failures = findings.solution, findings.failures
        failing = [name for name, cause in failures.items() if cause]
        text = _template().render(
            mark=Markup(MARK),
            version=__version__,
            model=case.model,
            solution=solution,
            headline=words.headline(solution),
            verdict=words.verdict(case, solution, failing, len(failures), findings.total),
            names={
                "plain": "Plain optimum",
                "stable": "Relaxed optimum" if solution.status == "relaxed" else "Stable optimum",
            },
            objectives={side: findings.objective(side) for side in findings.finders},
            premium=words.premium(solution),
            values=findings.values(),
            variables=case.plant.point.numel(),
            outcomes=[findings.outcome(event) for event in findings.worst],
            total=findings.total,
            scenes=_scenes(findings),
            method=words.method(case, solution),
            proved=words.proved(case, solution),
            unproved=words.unproved(case, solution, _criterion(findings)),
            params=_params(case),
            comments=words.leading_comments(case.model.sources.text),
        )
    return printable(text, keep="\n"), solution
