"""Runs the command line in this process, or as a process of its own."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from dae2sco.cli import main

ROOT = Path(__file__).parents[2]

# Its equilibrium is x = push, so the answer is push = most.
LAG = """\
model lag
param most = 2 in [0, 5]
decision push in [0, 10] "how hard"
state x
der(x) = push - x
maximize push
subject to cap: x <= most
disturbance knock {
  jump: x = x + 1
}
"""


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def run(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Result(ended.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def start():
    """Starts Python on the checkout, with pipes unless told otherwise."""

    def call(*arguments, env=None, **streams):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
        command = [sys.executable, *map(str, arguments)]
        # A test run that was started in the background ignores Ctrl-C, and its children would inherit that.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            return subprocess.Popen(command, cwd=ROOT, env=os.environ | (env or {}), text=True, **streams)
        finally:
            signal.signal(signal.SIGINT, previous)

    return call


@pytest.fixture(scope="session")
def examples():
    return ROOT / "examples"


@pytest.fixture
def model(tmp_path):
    """Writes a model: a first-order lag, with replacements in its text, unless another text is given."""

    def write(text=LAG, changes=()):
        for old, new in dict(changes).items():
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "model.dae"
        path.write_text(text, encoding="utf-8")
        return path

    return write
