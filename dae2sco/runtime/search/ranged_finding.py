"""From the best point of a search to one that is proved over the ranges of the uncertain values.

The nearer a point is to failing, the finer the pieces of that proof must be. So a little cost is given up first.
"""

from dae2sco.runtime.check.cover import TOO_FINE
from dae2sco.runtime.check.final import Evidence, Rejection
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.search.instance import Finding
from dae2sco.runtime.search.submissions import held_back
from dae2sco.runtime.search.trust_region import Search
from dae2sco.runtime.work.monitor import TimeUpError

_GIVEN_UP = 8, 24, 100  # in gains that are not worth a round
_REFUTATIONS = 8


def ranged_finding(search: Search) -> Finding:
    """It is certified, or else only simulated; or this raises `UnsolvedError`."""
    instance, given_up, partial, last, tried = search.instance, list(_GIVEN_UP), None, None, set[bytes]()
    for _ in range(_REFUTATIONS + len(given_up)):
        if not (search.best and given_up):
            break
        rise = given_up[0] * search.least_gain(search.best.cost)
        if search.best.cost + 2 * rise > instance.ceiling:
            raise UnsolvedError("uncertified", "this certificate gives no better point")
        try:
            chosen = search.kept_back(rise) if instance.check.encloses else search.best
            if chosen.point.tobytes() in tried:
                break
            tried.add(chosen.point.tobytes())
            instance.require_unmoved(chosen.point)
            instance.report("making the final check")
            worst = {name: scan.values for name, scan in chosen.scans.items()}
            found = instance.check.evidence(chosen.point, chosen.horizon, chosen.binding, worst)
        except TimeUpError:
            if partial:
                break
            raise
        if isinstance(found, Evidence):
            causes = [each.unenclosed for each in found.verdicts.values() if each.unenclosed.startswith(TOO_FINE)]
            if not causes:
                return held_back(chosen.finding(found), last) if last else chosen.finding(found)
            partial, found = partial or chosen.finding(found), Rejection(causes[0])
        if found.values:
            search.reopen(found.event, found.values, chosen.point)
        else:
            last, given_up = found, given_up[1:]
    if partial:
        return partial
    raise UnsolvedError("uncertified", f"no point passed the final check ({last})") if last else search.failure()
