"""The hash that ends each row of a sweep, and says what was solved."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

from dae2sco.language.model import Model
from dae2sco.options import Options


def fingerprint(model: Model, options: Options, time_limit: float | None) -> str:
    """Of all that a point's result depends on, except the point.

    Neither the release nor an option at its default counts, so that a later release can go on with the file.
    """
    chosen = {name: value for name, value in asdict(options).items() if value != getattr(Options, name)}
    return hashed(model.sources.text, model.sources.data, chosen, time_limit)


def hashed(*facts: Any) -> str:
    """It starts with letters, so that a spreadsheet does not read it as a number."""
    return "sweep-" + hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]
