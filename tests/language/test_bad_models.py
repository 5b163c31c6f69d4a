"""Each model in tests/bad_models is refused with the message beside it."""

from pathlib import Path

import pytest

from dae2sco.dynamics.structure import check_structure
from dae2sco.errors import InputError
from dae2sco.language import load

FOLDER = Path(__file__).parents[1] / "bad_models"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.dae")), ids=lambda path: path.stem)
def test_message(path, monkeypatch):
    monkeypatch.chdir(FOLDER)
    with pytest.raises(InputError) as caught:
        check_structure(load(path.name))
    assert f"{caught.value}\n" == path.with_suffix(".txt").read_text(encoding="utf-8")
    assert caught.value.hint
