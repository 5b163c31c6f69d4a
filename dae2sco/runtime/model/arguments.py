"""Validates the arguments that a caller passes to a solver, and raises `ValueError` for bad ones."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from dae2sco.runtime.model.builder import Statement
from dae2sco.runtime.model.numeric import Array, Numeric
from dae2sco.runtime.model.plant import UNKNOWNS, Event, Plant


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    names = list(known)
    close = get_close_matches(str(name), names, 1)
    hint = f"did you mean '{close[0]}'?" if close else f"there are: {', '.join(names[:12]) or 'none'}"
    return ValueError(f"unknown {kind} '{name}'; {hint}")


def _number(value: Any, label: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not -1.7e308 < value < 1.7e308:  # type: ignore[operator]
        raise ValueError(f"{label} must be a finite number, not {value!r:.40}")
    return float(value)


def seconds_given(name: str, value: Any) -> float:
    if _number(value, name) < 0:
        raise ValueError(f"{name} cannot be negative")
    return float(value)


def _filled(statement: Statement, value: Any, default: Array) -> Array:
    """A statement's values, from one number for all members, a list in the set's order, or a dict for some members."""
    keys = statement.keys
    if keys is not None and hasattr(value, "items"):
        filled, rows = default.copy(), {key: row for row, key in enumerate(keys)}
        for member, number in value.items():
            key = ",".join(map(str, member)) if isinstance(member, tuple) else str(member)
            if key not in rows:
                raise unknown_name(f"member of {statement.name}", key, keys)
            filled[rows[key]] = _number(number, statement.label(rows[key]))
        return filled
    if keys is not None and (isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)):
        if len(value) != len(keys):
            raise ValueError(f"{statement.name} takes {len(keys)} values, not {len(value)}")
        return np.array([_number(number, statement.label(row)) for row, number in enumerate(value)])
    return np.full(len(statement), _number(value, statement.name))


def param_vector(plant: Plant, given: Mapping[str, Any]) -> Array:
    """All params in one vector: the defaults, with those given in their place."""
    slices = plant.model.slices("param")
    defaults, lower, upper = plant.param_table
    vector = defaults.copy()
    for name, value in given.items():
        if name not in slices and name in plant.model.slices("uncertain"):
            raise ValueError(f"'{name}' is an uncertain value, not a param; to fix it, compile with --set")
        if name not in slices:
            raise unknown_name("param", name, slices)
        statement, place = plant.model.quantities[name].statement, slices[name]
        vector[place] = values = _filled(statement, value, defaults[place])
        for row in np.flatnonzero((values < lower[place]) | (values > upper[place])).tolist():
            limits = f"[{lower[place][row]:g}, {upper[place][row]:g}]"
            raise ValueError(f"{statement.label(row)} = {values[row]:g} is outside its range {limits}")
    for rows in plant.durations:
        if not rows.body.is_constant() and not plant.is_chosen(rows.body):
            lengths = Numeric.of([plant.params], [rows.body])(vector)[0]
            for row in np.flatnonzero(~(lengths >= 0)).tolist():
                raise ValueError(f"the {rows.statement.label(row)} would be {lengths[row]:g}, and cannot be negative")
    return vector


def point_vector(plant: Plant, solution: Any) -> Array:
    """The operating point of a solution."""
    values = getattr(solution, "values", None)
    if not isinstance(values, Mapping):
        raise ValueError(f"expected a solution, not {type(solution).__name__}")
    parts = [np.zeros(0)]
    for item in plant.model.of_kind(*UNKNOWNS):
        if item.statement.name not in values:
            raise ValueError(f"the solution has no value for {item.statement.name}")
        parts.append(_filled(item.statement, values[item.statement.name], np.full(len(item.statement), np.nan)))
        if np.isnan(parts[-1]).any():
            raise ValueError(f"the solution lacks members of {item.statement.name}")
    return np.concatenate(parts)


def worst_values(event: Event, solution: Any, given: Mapping[str, Any] | None = None) -> tuple[float, ...]:
    """A disturbance's uncertain values: those `given`, and the solution's worst for the rest; none if it has none."""
    labels, (low, high) = [event.plant.param_label(axis) for axis in event.axes], event.plant.ends(event.axes)
    worst = solution.disturbances.get(event.name, {}).get("worst")
    chosen = {label: worst[label] for label in labels if label in worst} if isinstance(worst, Mapping) else {}
    for label in given or {}:
        if label not in labels:
            raise unknown_name(f"uncertain value of {event.name}", label, labels)
    if not (chosen := chosen | dict(given or {})):
        return ()
    values = [
        _number(chosen.get(label, middle), label) for label, middle in zip(labels, low / 2 + high / 2, strict=True)
    ]
    for row in np.flatnonzero((values < low) | (values > high)).tolist():
        if labels[row] in (given or {}):
            raise ValueError(f"{labels[row]} = {values[row]:g} is outside its range [{low[row]:g}, {high[row]:g}]")
    return tuple(np.clip(values, low, high).tolist())
