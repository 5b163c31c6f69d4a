"""Stops an import whose model would lack something that the files give, unless `--leave-out` names it."""

import shlex
from collections.abc import Collection
from pathlib import Path

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import Gap, Notes
from dae2sco.language.text import listed


def refuse_gaps(notes: Notes, leave_out: Collection[str]) -> None:
    """Raises one error with the whole list, so that the user can decide on all of it at once."""
    named = {name.strip().upper() for name in leave_out}
    if "ALL" in named:
        return
    if gaps := [gap for gap in notes.gaps.values() if gap.name.upper() not in named]:
        lines = "".join(f"\n  - {_described(gap)} ({Path(gap.place.path).name}:{gap.place.line})" for gap in gaps)
        options = " ".join(f"--leave-out {shlex.quote(name)}" for name in dict.fromkeys(gap.name for gap in gaps))
        hint = f"to go on without them, add {options}, or --leave-out all"
        if any(gap.units for gap in gaps):
            hint += "; docs/devices.md shows how to write a model that the library lacks"
        cause = f"the model would lack these parts of the grid, which can change the answer:{lines}"
        raise InputError(cause, Location(gaps[0].place.path, gaps[0].place.line, gaps[0].place.column), hint)
    if needless := sorted(named - {gap.name.upper() for gap in notes.gaps.values()}):
        notes.warnings.append(f"--leave-out has no effect on {listed(needless)}: the import lacks nothing so named.")


def _described(gap: Gap) -> str:
    return f"{gap.what} {listed(dict.fromkeys(gap.units), 20)}" if gap.units else gap.what
