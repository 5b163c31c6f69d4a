"""Margins in words. A limit is rounded down, so that the figure shown is one that passes."""

from collections.abc import Mapping
from decimal import ROUND_FLOOR, Context, Decimal

from dae2sco.margin.bisection import Limit
from dae2sco.margin.finder import Margin, MarginFinder


def values_text(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())


def present_text(margin: Margin, unit: str) -> str:
    return {"duration": f"{margin.present:.5g} {unit}", "jump": "1 × jump", "": "permanent"}[margin.measure]


def limit_text(margin: Margin, limit: Limit | None, unit: str) -> str:
    if limit is None:
        return "none"
    if not margin.measure:
        return "fails" if limit.passes is None else "passes"
    if limit.passes is None:
        return "fails even at 0"
    figure = float(Context(5, ROUND_FLOOR).plus(Decimal(f"{limit.passes:.12g}")))
    return f"{'more than ' * (limit.fails is None)}{figure:g} {unit if margin.measure == 'duration' else '× jump'}"


def criterion(finder: MarginFinder) -> str:
    """Says in words what a simulation must show for a disturbance to pass."""
    plant, time = finder.case.plant, f"{finder.watched:.3g} {finder.case.model.time_unit} after clearing"
    seen = "the `always` constraints hold for" if plant.margins.numel() else "the states are near their equilibrium"
    return f"{seen} {time}" + ", and the `finally` constraints hold at rest" * bool(plant.finals)
