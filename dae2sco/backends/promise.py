"""Says whether a module's answers can be proved, as far as that is known before it solves."""

from dae2sco.problem import Problem
from dae2sco.runtime.check.capacity import why_unenclosed


def unenclosed(problem: Problem) -> str:
    """Why no path will be enclosed; empty if a solve tries to."""
    model = problem.system.model
    return why_unenclosed(
        problem.options.path, problem.certificate.method, model.size("state"), model.size("algebraic")
    )


def promise(problem: Problem) -> str:
    if not problem.proof:
        return "Nothing is proved: this method has no certificate."
    if problem.options.facets == "hull":
        return "Hull facets are a relaxation: each answer is a bound on the cost, not certified."
    if (why := unenclosed(problem)) and problem.system.model.is_ranged:
        return f"The uncertain values are only sampled, so no answer is certified: no path is enclosed, since {why}."
    if why:
        return f"Recovery is not proved, so answers are `simulated`: each path is integrated numerically, since {why}."
    proved = "Each solve encloses the path into the certified set, so a certified answer is proved to recover."
    if problem.options.path == "enclosed":
        return proved
    return f"{proved} Where no such proof is found, the path is only integrated, and the answer is `simulated`."


def is_proof(problem: Problem) -> bool:
    """Whether its solves set out to prove their answers."""
    return bool(problem.proof) and problem.options.facets != "hull" and not unenclosed(problem)
