"""What a report says: its verdict, and what that rests on."""

import re
from itertools import dropwhile, takewhile

from dae2sco import proof
from dae2sco.margin.prepared import Prepared
from dae2sco.runtime.check.verdict import INTEGRATED
from dae2sco.runtime.nlp.steady import listed
from dae2sco.runtime.outcome import DRIFTING, ELSEWHERE, ranges_text
from dae2sco.runtime.results import Solution

_CLAIMS = {"converges": "recover from every disturbance", "bounded": "stay near its equilibrium"}
_HEADLINES = {
    "simulated": "Rides through in simulation; nothing is proved",
    "relaxed": "A bound on the cost, not a proof",
    "unchecked": "The disturbances were left out",
    "infeasible": "No operating point was found",
    "uncertified": "Stability could not be proved",
    "failed": "The solver gave no answer",
}
_METHODS = {
    "energy": "the system's own energy, read off its equations",
    "lure": "a quadratic function from a linear matrix inequality",
    "popov": "a quadratic function plus integrals of the nonlinearities",
    "sos": "a convex polynomial, proved by sums of squares",
    "level": "a polynomial, proved by sums of squares",
    "ball": "a ball about the equilibrium",
    "given": "the model's own Lyapunov function",
    "local": "a quadratic function of the linearisation, with a proved bound on the remainder",
    "simulate": "simulation up to a finite horizon",
    "discretize": "a time grid up to a finite horizon",
    "none": "the steady state alone",
    "auto": "the first certificate that applies",
}


def headline(solution: Solution) -> str:
    return f"Proved to {_CLAIMS[solution.claim]}" if solution.claim else _HEADLINES[solution.status]


def sentence(text: str) -> str:
    """A message as a sentence. It gets no capital where it may begin with a user's name."""
    if text.startswith(("a ", "no ", "the ", "hint: ", "each ", "every ", "so ", "nothing ", "there ")):
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?")) else f"{text}."


def _names(names: list[str]) -> str:
    return listed([f"`{name}`" for name in names], 5)


def premium(solution: Solution) -> tuple[str, str]:
    """The cost of stability, and its share of the plain objective where that says something."""
    cost, plain = solution.stability_cost or 0.0, abs(solution.plain_objective or 0.0)
    if abs(cost) <= 1e-7 * plain + 1e-15:
        return "none", ""
    return f"{cost:.5g}", f"{100 * cost / plain:.3g}%" if abs(cost) < 10 * plain else ""


def lasting_clauses(message: str) -> list[str]:
    """What a message says of the states that do not return to where they began."""
    return [clause for clause in message.split("; ") if DRIFTING in clause or ELSEWHERE in clause]


def verdict(case: Prepared, solution: Solution, failing: list[str], tried: int, total: int) -> list[str]:
    """Paragraphs. `failing` are the disturbances that the plain optimum does not survive, of those `tried`."""
    paragraphs = []
    ranged = any("worst" in entry for entry in solution.disturbances.values())
    if solution.status == "certified" or (solution.status == "simulated" and not ranged):
        each = "its one disturbance" if total == 1 else f"each of its {total:,} disturbances"
        does = {
            "converges": "returns to its equilibrium after",
            "bounded": "stays near its equilibrium, but is not proved to settle, after",
            None: "rides through, in simulation,",
        }[solution.claim]
        binding = _names([name for name, entry in solution.disturbances.items() if entry["binding"]])
        paragraphs.append(
            (f"At the stable optimum the system {does} {each}." if total else "The model has no disturbances.")
            + f" That holds for every value of {ranges_text(case.plant)}." * ranged
            + f" What keeps it from a better objective is {binding}." * bool(binding)
        )
        paragraphs += [sentence(clause[0].upper() + clause[1:]) for clause in lasting_clauses(solution.message)]
    else:
        paragraphs += [sentence(line) for line in solution.message.partition("; auto chose ")[0].splitlines()[:12]]
    if other := solution.simulated:
        paragraphs.append(
            f"A better point, at an objective of {other['objective']:.7g}, rides through in simulation, "
            f"but {other['cause']}."
        )
    if failing:
        paragraphs.append(f"The plain optimum, which ignores the disturbances, does not survive {_names(failing)}.")
    elif tried:
        which = "every disturbance" if tried == total else f"the {tried} disturbances that were tried"
        paragraphs.append(f"The plain optimum, which ignores the disturbances, survives {which} in simulation.")
    return [*paragraphs, *case.model.caveats]


def method(case: Prepared, solution: Solution) -> list[str]:
    certificate = case.problem.certificate if case.problem else None
    lines = [f"`{solution.method}`: {_METHODS.get(solution.method, 'see the manual')}."]
    if certificate and certificate.method != solution.method:
        return [*lines, f"`auto` tried `{certificate.method}` first, and `{solution.method}` gave the better point."]
    if certificate and certificate.reason:
        return [*lines, sentence(f"Why: {certificate.reason}")]
    return lines if solution.method == "auto" else [*lines, "The model or the command line asked for it."]


def proved(case: Prepared, solution: Solution) -> list[str]:
    if solution.status != "certified" or not case.problem:
        return []
    ending = "tends to the equilibrium" if solution.claim == "converges" else "stays bounded"
    kept = ", keeps the `always` constraints" * bool(case.model.always)
    shown, record = list(case.problem.proof), case.problem.record
    if second := record["certificate"].get("fallback"):  # only one of the two certificates was used
        lines = proof.check(case.model, second, record["shifts"])
        shown = list(lines) if solution.method == second["method"] else [line for line in shown if line not in lines]
    way = (
        "Under each disturbance the path from the operating point into the certified set lies in a tube, in rigorous "
        f"arithmetic. On it the equations are defined{' and the `always` constraints hold' * bool(kept)}."
    )
    inside = f"A state in the certified set never leaves it{kept}, and {ending}."
    inside += " There the `finally` constraints hold." * bool(case.model.final)
    return [way, inside, *map(sentence, shown)]


def unproved(case: Prepared, solution: Solution, criterion: str) -> list[str]:
    lines = []
    if solution.path == INTEGRATED:
        why = re.search(r"no proof(, since [^;]*)", solution.message)
        lines.append(
            "That the system reaches the certified set. Its path is integrated numerically, at two tolerances, and "
            f"ends inside by more than their difference. It is not enclosed{why[1] if why else ''}."
        )
    elif not solution.values:
        lines.append("That no stable operating point exists. The search is local, and a certificate is cautious.")
    elif solution.status != "certified":
        lines.append(f"Nothing about stability: {case.unproved or 'not all of the range is covered'}.")
    if criterion:
        lines.append(f"“Survives” and “simulated” mean only that {criterion}.")
    if solution.values:
        lines.append("That no better point exists: the optimiser is local.")
    return [*lines, "Anything about other disturbances, other values of the params, or what the model leaves out."]


def leading_comments(text: str) -> str:
    """The comments before the first statement other than `model` and `data`."""
    lines = (line.strip() for line in text.splitlines())
    head = takewhile(
        lambda line: not line or line.startswith(("#", "model ", "data ")), dropwhile(lambda line: not line, lines)
    )
    comments = [line.lstrip("#").removeprefix(" ") for line in head if not line or line.startswith("#")]
    return "\n".join(comments[:200]).strip("\n")
