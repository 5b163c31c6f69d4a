"""Margins in words. A limit is rounded down, so that the figure shown is one that passes."""

from collections.abc import Mapping
from decimal import ROUND_FLOOR, Context, Decimal

from dae2sco.margin.bisection import Limit
from dae2sco.margin.finder import Margin, MarginFinder
from dae2sco.runtime.check.verdict import ENCLOSED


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


def standing(margin: Margin, method: str) -> str:
    """What its certified limit is worth; nothing if no size passes."""
    if margin.path == ENCLOSED:
        return f"proved to recover at that size, by the method {method}"
    if margin.path:
        return (
            f"found to recover, by the method {method}; the path to the certified set is integrated numerically, "
            f"which is no proof, since {margin.unenclosed}"
        )
    return ""


def criterion(finder: MarginFinder) -> str:
    """What it takes to pass a simulation."""
    if finder.case.plant.margins.numel():
        return f"the `always` constraints hold for {finder.watched:.3g} {finder.case.model.time_unit} after clearing"
    return f"the states are near their equilibrium {finder.watched:.3g} {finder.case.model.time_unit} after clearing"
