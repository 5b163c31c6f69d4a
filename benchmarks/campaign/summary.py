"""A campaign's outcomes as Markdown."""

from collections import Counter
from collections.abc import Sequence
from statistics import median

from benchmarks.campaign.families import FAMILIES
from benchmarks.campaign.models import RESCALINGS
from benchmarks.campaign.outcome import Outcome
from benchmarks.campaign.plants import PLANTS
from benchmarks.measure import seconds, table

_NEAR = 0.99
_LISTED = 20  # of the models that are far off, and of the slow ones
_SLOW = 10.0
_HEAD = [
    "Models",
    "Answered",
    "Certified",
    "False",
    "Refused",
    "Median share",
    "Worst share",
    "Within 1%",
    "Median time",
]


def _row(name: str, outcomes: Sequence[Outcome]) -> list[object]:
    answered = [each for each in outcomes if each.path]
    refused = Counter(each.status for each in outcomes if not each.path)
    shares = [each.share for each in answered if each.share is not None]
    return [
        name,
        len(outcomes),
        len(answered),
        sum(each.status == "certified" for each in answered),
        sum(bool(each.fault) for each in answered),
        ", ".join(f"{count} {status}" for status, count in sorted(refused.items())) or 0,
        *([f"{median(shares):.2%}", f"{min(shares):.2%}"] if shares else ["–", "–"]),
        sum(share >= _NEAR for share in shares),
        seconds(median(each.seconds for each in outcomes)),
    ]


def line(outcome: Outcome) -> str:
    result = outcome.status if outcome.share is None else f"{outcome.share:.2%} of the limit"
    if outcome.fault:
        result = f"FALSE at {outcome.decision:.9g}, where {outcome.fault}"
    about = f"{outcome.kind}, {outcome.rescaled} rescaled" + ", safe values with gaps" * outcome.gaps
    return f"{outcome.number} ({about}; {seconds(outcome.seconds)}): {result}: {' '.join(outcome.message.split())}"


def summary(outcomes: Sequence[Outcome]) -> str:
    groups = {name: [each for each in outcomes if each.family == name] for name in FAMILIES | PLANTS}
    groups["all"] = list(outcomes)
    units = {name: [each for each in outcomes if each.rescaled == name] for name in RESCALINGS}
    parts = [
        table([title, *_HEAD], [_row(name, members) for name, members in rows.items() if members])
        for title, rows in (("Family", groups), ("Rescaled", units))
    ]
    far = [each for each in outcomes if each.share is not None and each.share < _NEAR]
    slow = [each for each in outcomes if each.path and each.seconds > _SLOW]
    lists = {
        "False certificates": [each for each in outcomes if each.fault],
        "Refused": [each for each in outcomes if not each.path],
        "Furthest from the limit": sorted(far, key=lambda each: each.share)[:_LISTED],
        "Slowest": sorted(slow, key=lambda each: -each.seconds)[:_LISTED],
    }
    for title, members in lists.items():
        if members:
            parts.append(f"{title}:\n\n" + "\n".join(f"- {line(each)}" for each in members))
    parts.append(f"`python -m benchmarks.campaign --seed {outcomes[0].seed} --show NUMBER` prints a model.")
    return "\n\n".join(parts)
