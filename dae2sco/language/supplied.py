"""Turns supplied data into the members of a set, or into one value for each member."""

import math
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from dae2sco.language import limits
from dae2sco.language.data import BLANK, Formula, Supply, typed
from dae2sco.language.model import Member
from dae2sco.language.relations import Relation, canonical
from dae2sco.language.text import MINUS_SIGNS, counted, listed

_LISTS = (list, tuple, range, np.ndarray)


def _shown(value: Any) -> str:
    if isinstance(value, (*_LISTS, Mapping)):
        return "an object" if isinstance(value, Mapping) else "a list"
    if isinstance(value, str):
        return f'the text "{value[:40]}"'
    if isinstance(value, int) and abs(value) > 10**30:
        return "too large"
    return "null" if value is None else str(value).lower().replace("nan", "NaN")[:40]


def _parts(key: Any) -> Member | None:
    """The member that an integer, a key such as "1, 2" or a list of those stands for."""
    parts: list[int | str] = []
    for item in key if isinstance(key, _LISTS) else [key]:
        if isinstance(item, str):
            text = item.strip()
            text = text[1:-1] if text[:1] + text[-1:] in ("()", "[]") and "," in text else text
            parts += map(_part, text.split(","))
        elif isinstance(item, int | float | np.number) and not isinstance(item, bool):
            if not abs(item) <= limits.INDEX or item != int(item):  # type: ignore[operator]
                return None
            parts.append(int(item))
        else:
            return None
    return tuple(parts) if parts and "" not in parts else None


def _part(text: str) -> int | str:
    text = text.strip()
    text = text[1:-1].strip() if text[:1] + text[-1:] in ('""', "''") else text
    number = canonical(re.sub(r"\.0+$", "", text.translate(MINUS_SIGNS)))
    return number if isinstance(number, int) else text


def members(name: str, supply: Supply) -> list[Member]:
    """The members that a supply lists, repeats included."""
    if not isinstance(supply.value, _LISTS):
        raise supply.error(f"the set '{name}' is {_shown(supply.value)}", "list its members: [1, 2] or [[1, 2], …]")
    if len(supply.value) > limits.MEMBERS:
        raise supply.error(f"'{name}' has more members than the limit of {limits.MEMBERS:,}", "use a smaller set")
    found: list[Member] = []
    for position, item in enumerate(supply.value):
        member = _parts(item)
        if member is None:
            hint = "members are whole numbers up to 1e15, labels, or lists of those"
            raise supply.error(f"member {position + 1} of '{name}' cannot be {_shown(item)}", hint, position)
        if found and len(member) != len(found[0]):
            cause = f"member {position + 1} of '{name}' has {counted(len(member), 'part')}, not {len(found[0])}"
            raise supply.error(cause, "all members of a set need the same number of parts", position)
        found.append(member)
    return found


def values(name: str, supply: Supply, relation: Relation) -> list[float]:
    """A value for each member; NaN where an object leaves one out."""
    value, domain = supply.value, relation.domain
    if not isinstance(value, (*_LISTS, Mapping)):
        return [_number(value, name, supply, None)] * len(domain)
    if not domain.indexed:
        raise supply.error(f"'{name}' is a scalar, but is given {_shown(value)} of values", "give one number")
    if isinstance(value, Mapping):
        return _keyed(name, supply, relation)
    items: list[tuple[int, Any]] = list(enumerate(value))
    if len(relation.shape) > 1 and items and all(isinstance(item, _LISTS) for item in value):
        for size in relation.shape[1:]:
            for position, item in items:
                if not isinstance(item, _LISTS) or len(item) != size:
                    raise supply.error(f"each row of '{name}' needs {counted(size, 'value')}", "check it", position)
            items = [(position, inner) for position, item in items for inner in item]
    if len(items) != len(domain):
        cause = f"'{name}' has {counted(len(relation), 'element')}, but the list has {counted(len(items), 'value')}"
        hint = f"give one value for each member of {relation.name or 'its set'}, in order, or one number for all"
        raise supply.error(cause, hint)
    labels = (f"{name}[{key}]" for key in domain.keys)
    return [_number(item, label, supply, at) for (at, item), label in zip(items, labels, strict=True)]


def _keyed(name: str, supply: Supply, relation: Relation) -> list[float]:
    domain = relation.domain
    positions = {member: row for row, member in enumerate(domain.members)}
    result = [math.nan] * len(domain)
    for key, member, value in _entries(supply.value, relation.arity):
        if member is None or member not in positions:
            if value is BLANK:
                continue
            spelled = ",".join(map(str, member)) if member else str(key)
            hint = f"{domain.name or name} has {listed(f'[{key}]' for key in domain.keys) or 'no elements'}"
            if member and relation.arity and len(member) != relation.arity:
                hint = f"'{name}' takes {counted(relation.arity, 'index', 'indices')}; in a table, check the header"
            raise supply.error(f"there is no {name}[{spelled[:60]}]", hint, key)
        label = domain.label(name, row := positions[member])
        if not math.isnan(result[row]):
            raise supply.error(f"{label} is given twice", "remove one", key)
        result[row] = _number(value, label, supply, key)
    return result


def _entries(mapping: Mapping[Any, Any], arity: int) -> Iterator[tuple[Any, Member | None, Any]]:
    """Key, member and value of each entry, with {"1": {"2": v}} read as {"1,2": v}."""
    for key, value in mapping.items():
        member = _parts(key)
        if member and len(member) < arity and isinstance(value, Mapping):
            for _, rest, inner in _entries(value, arity - len(member)):
                yield key, rest and member + rest, inner
        else:
            yield key, member, value


def _number(value: Any, label: str, supply: Supply, key: Any) -> float:
    if value is BLANK:
        raise supply.error(f"no value for {label}", "fill in the cell; an empty one is never taken as zero", key)
    if isinstance(value, str) and value.startswith("="):
        value = typed(value[1:], supply.locate(key))
    if isinstance(value, Formula):
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            if math.isfinite(number := float(value)):
                return number
        except OverflowError:
            pass
    hint = "write a number, without quotes" if isinstance(value, str) else "give a finite number"
    raise supply.error(f"{label} is {_shown(value)}, not a finite number", hint, key)
