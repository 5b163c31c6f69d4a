"""What is kept between runs is used only if it is whole and of the same source."""

from dae2sco import prebuilt as store


def test_it_is_built_again_if_its_source_or_its_file_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "__file__", str(tmp_path / "module.py"))
    assert store.prebuilt("x", "one", lambda: b"first") == store.prebuilt("x", "one", lambda: b"other") == b"first"
    assert store.prebuilt("x", "two", lambda: b"second") == b"second"
    (kept,) = tmp_path.rglob("x.*")
    kept.write_bytes(kept.read_bytes()[:-1])
    assert store.prebuilt("x", "two", lambda: b"third") == b"third"


def test_it_is_built_each_time_where_nothing_can_be_kept(tmp_path, monkeypatch):
    (tmp_path / "__pycache__").write_text("a file")
    monkeypatch.setattr(store, "__file__", str(tmp_path / "module.py"))
    assert [store.prebuilt("x", "one", lambda each=each: each) for each in (b"a", b"b")] == [b"a", b"b"]
