"""Converts the rows of a sweep that an earlier release wrote. The file is then written again in today's form."""

import re

from dae2sco.language.model import Model
from dae2sco.options import Options
from dae2sco.runtime.check.verdict import ENCLOSED, INTEGRATED
from dae2sco.sweep.fingerprint import fingerprint, hashed

_OPTIONS_OF_0_1 = ("method", "degree", "order", "steps", "horizon", "facets", "epsilon", "search_time")


class Migration:
    """For one model with its options. A row that was solved for anything else keeps its fingerprint, and is refused."""

    def __init__(self, model: Model, options: Options, time_limit: float | None) -> None:
        known = {name: getattr(options, name) for name in _OPTIONS_OF_0_1}
        self._old = hashed("0.1.0", model.sources.text, model.sources.data, known, time_limit)
        # Release 0.1.0 only integrated paths, so its rows do not serve where an enclosed path is required.
        self._new = self._old if options.path == ENCLOSED else fingerprint(model, options, time_limit)

    def row(self, cells: dict[str, str]) -> dict[str, str]:
        """A row's `status`, `message`, `path` and `fingerprint` as they are written today."""
        row = {"path": INTEGRATED if cells["status"] == "certified" else ""} | cells  # 0.1.0 had no such column
        if self._old.startswith(row["fingerprint"]):  # one that was cut short stays so
            row["fingerprint"] = self._new[: len(row["fingerprint"])]
        if (row["status"], row["path"]) == ("certified", INTEGRATED):  # releases up to 0.2.0 called this certified
            row |= {"status": "simulated", "message": re.sub("^proved ", "found ", row["message"])}
        return row
