"""Writes a study as a model and its data, replacing no file but an earlier import that nobody has edited."""

import hashlib
import json
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dae2sco.errors import InputError, Location
from dae2sco.files import check_replaceable, check_writable, write_atomically
from dae2sco.grids.case import Notes, member
from dae2sco.grids.frame import references
from dae2sco.grids.model_data import as_json, study_data
from dae2sco.grids.study import HORIZON, Study
from dae2sco.language.text import printable, read_text
from dae2sco.templating import template

_MARK = "# Written by dae2sco import"
_STAMP = re.compile(re.escape(_MARK) + r" \(model (\w+), data (\w+)\).*\n")
_OTHER_NAME = "choose another name with -o, or delete the file first"
_MOST_LISTED = 12
_COMMENT_WIDTH = 100


def data_path(model: Path) -> Path:
    if not model.name or model.suffix.lower() == ".json":
        raise InputError("this cannot be the model's name", Location(str(model)), "give a name such as grid.dae")
    return model.with_name(re.sub(r"""["'\\]|[^\S ]""", "_", model.stem) + ".json")


def check_outputs(model: Path) -> re.Match[str] | None:
    """Refuses a model that has been edited, and files that could not be written. Gives the stamp of the old model."""
    check_writable(data_path(model))
    check_replaceable(model, _MARK)
    text = read_text(model) if model.exists() else ""
    stamp = _STAMP.match(text)
    if text and not (stamp and stamp[1] == _digest(text[stamp.end() :])):
        cause = "this model has been edited since its import, so it is left as it is"
        raise InputError(cause, Location(str(model)), _OTHER_NAME)
    return stamp


def write(study: Study, model: Path) -> None:
    body, data = _texts(study, model)
    _check_replaceable(model, data)
    stamp = f"{_MARK} (model {_digest(body)}, data {_digest(data)}). It overwrites neither once edited.\n"
    write_atomically({data_path(model): data, model: stamp + body})


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _check_replaceable(model: Path, new_data: str) -> None:
    """JSON has no comments, so the model's first line holds the digests of both files."""
    stamp, data = check_outputs(model), data_path(model)
    if data.exists() and (old := read_text(data)) not in ("", new_data) and not (stamp and stamp[2] == _digest(old)):
        cause = "has been edited since its import" if stamp else f"does not belong to an imported {model.name}"
        raise InputError(f"this data file {cause}, so it is left as it is", Location(str(data)), _OTHER_NAME)


def _texts(study: Study, model: Path) -> tuple[str, str]:
    data = study_data(study)
    # A few faults stand in the model, where they are easy to change.
    listed = {
        name: data.pop(name)
        for name in ("Fault", "Trip", "Open", "Lost")
        if name in data and len(data[name]) <= _MOST_LISTED
    }
    sources = (study.case.path, study.choices.dynamics, study.choices.costs)
    filters: dict[str, Callable[..., Any]] = {
        "members": _members,
        "number": lambda value: repr(float(value)).removesuffix(".0"),
    }
    body = template("grid.dae.jinja", filters).render(
        study=study,
        choices=study.choices,
        data=data,
        listed=listed,
        horizon=HORIZON,
        comments=list(_comments(study.notes)),
        caveats=[printable(line).replace('"', "'").replace("\\", "/") for line in study.notes.for_results()],
        data_file=data_path(model).name,
        name=re.sub(r"^(?![A-Za-z])", "grid_", re.sub(r"\W", "_", Path(study.case.path).stem, flags=re.ASCII)),
        sources=[printable(Path(source).name) for source in sources if source],
        references=[member(str(unit)) for unit in references(study.case)],
    )
    return body, as_json(data)


def _comments(notes: Notes) -> Iterator[str]:
    """The notes as comment lines. They quote the user's files, so nothing in them may end a line."""
    for heading, lines in notes.by_heading().items():
        yield from ("#", f"# {heading}")
        for line in lines:
            yield from textwrap.wrap(printable(line), _COMMENT_WIDTH, initial_indent="# - ", subsequent_indent="#   ")


def _members(members: list[object]) -> str:
    return json.dumps(members)[1:-1].replace("[", "(").replace("]", ")")
