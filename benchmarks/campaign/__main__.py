"""Solves seeded random models and has an independent referee judge each answer. Exits with 1 if any is false."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.campaign.limits import true_limit
from benchmarks.campaign.models import FIRST_PLANT, model
from benchmarks.campaign.record import append, recorded
from benchmarks.campaign.running import Settings, outcomes
from benchmarks.campaign.summary import line, summary


def _arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("--models", type=int, default=1000, help="how many; default: 1000")
    first = f"the number of the first; from {FIRST_PLANT} on, models have many states, limiters or roots"
    parser.add_argument("--first", type=int, default=0, help=first)
    parser.add_argument("--seed", type=int, default=0, help="a model depends only on this and its number")
    parser.add_argument("--workers", type=int, default=1, help="processes at a time")
    parser.add_argument("--path", choices=("auto", "integrated"), default="auto", help="passed to the compiler")
    parser.add_argument("--time-limit", type=float, default=30.0, help="processor seconds a model; default: 30")
    parser.add_argument("--record", type=Path, metavar="FILE", help="append a JSON line a model; skip those it has")
    parser.add_argument("--show", type=int, metavar="NUMBER", help="only print this model and its true limit")
    arguments = parser.parse_args(words)
    if min(arguments.models, arguments.workers, arguments.time_limit) <= 0:
        parser.error("--models, --workers and --time-limit must be positive")
    return arguments


def main(words: Sequence[str] | None = None) -> int:
    arguments = _arguments(words)
    if arguments.show is not None:
        posed = model(arguments.seed, arguments.show)
        limit = true_limit(posed.case, posed.edge, posed.upper).value * posed.units.get("p", 1)
        print(f"{posed.text}# The true limit is p = {limit:.4g}.")
        return 0
    numbers = range(arguments.first, arguments.first + arguments.models)
    settings = Settings(arguments.seed, arguments.path, arguments.time_limit)
    done = recorded(arguments.record, settings.seed, settings.path) if arguments.record else {}
    for outcome in outcomes([number for number in numbers if number not in done], settings, arguments.workers):
        done[outcome.number] = outcome
        if arguments.record:
            append(arguments.record, outcome)
        print(line(outcome), file=sys.stderr, flush=True)
    print(summary([done[number] for number in numbers]))
    return int(any(done[number].fault for number in numbers))


if __name__ == "__main__":
    sys.exit(main())
