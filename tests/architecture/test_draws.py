"""A property test draws the same examples, whatever else has been loaded."""

import importlib

from hypothesis import given, settings
from hypothesis import strategies as st


def test_the_constants_of_a_loaded_module_are_not_drawn(tmp_path, monkeypatch):
    def examples():
        drawn = []

        @settings(max_examples=300)
        @given(st.integers(0, 2**32), st.floats(0, 1))
        def record(seed, share):
            drawn.append((seed, share))

        record()
        return drawn

    before = examples()
    (tmp_path / "with_constants.py").write_text(f"NUMBERS = {[*range(200_001, 200_400), 0.123, 0.456]}\n")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("with_constants")
    assert len(before) == 300 and examples() == before
