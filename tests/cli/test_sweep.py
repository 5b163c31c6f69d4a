"""`dae2sco sweep`: its points, its file, and what survives a stop or a lost worker."""

import csv
import os
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, InvalidOperation

import pytest

from dae2sco import compiler, parallel
from dae2sco.parallel import LocalPool
from dae2sco.sweep import running

# The answer is push = most + extra[1] + 2 extra[2].
EXTRA = {"x <= most": "x <= most + extra[1] + 2 * extra[2]\nset S = 1..2\nparam extra[S] = 0\nconst fixed = 1"}


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column(path, name):
    return [float(row[name]) for row in rows(path)]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.csv"


@pytest.fixture
def solved(monkeypatch):
    """Puts a thread in the place of the processes, and lists the params of each point that it solves."""
    calls, solve_point = [], running.solve_point

    @contextmanager
    def threads(*_):
        with ThreadPoolExecutor(1) as pool:
            yield pool

    monkeypatch.setattr(parallel, "executor_for", threads)
    monkeypatch.setattr(running, "solve_point", lambda *task: calls.append(task[1]) or solve_point(*task))
    return calls


@pytest.fixture
def sweep(run, model, out):
    return lambda *arguments, changes=EXTRA: run("sweep", model(changes=changes), "-o", out, *arguments)


def test_a_product_in_local_processes_and_on_dask(sweep, out, scheduler):
    over = "--over", "most=0:0.3:4", "--over", "extra[2]=1,0.5"
    result = sweep(*over)
    assert (result.code, result.out) == (0, f"wrote {out}: 8 points: 8 certified\n")
    points = [(most, extra) for most in (0, 0.1, 0.2, 0.3) for extra in (1, 0.5)]
    assert list(zip(column(out, "most"), column(out, "extra[2]"), strict=True)) == points
    for name in ("objective", "push", "x"):
        assert column(out, name) == pytest.approx([most + 2 * extra for most, extra in points], abs=1e-5)
    local = [row | {"seconds": None} for row in rows(out)]
    out.unlink()
    assert sweep(*over, "--scheduler", scheduler).code == 0
    assert [row | {"seconds": None} for row in rows(out)] == local


@pytest.mark.parametrize("path", ["enclosed", "integrated"])
def test_a_row_has_its_path_and_a_later_release_goes_on(sweep, out, solved, monkeypatch, path):
    result = sweep("--over", "most=1", "--path", path)
    assert [row["path"] for row in rows(out)] == [path]
    assert ("no proof" in result.out) == (path == "integrated")
    monkeypatch.setattr("dae2sco.__version__", "9.0.0")
    assert "1 kept" in sweep("--over", "most=1", "--path", path).out
    assert sweep("--over", "most=1").code == 2


def test_a_row_says_what_solve_says(run, examples, out, solved):
    given = examples / "three_bus.dae", "--horizon", "0", "--method", "energy"
    assert run("sweep", *given, "--over", "reclose=0.7", "-o", out).code == 0
    answer, (row,) = run("solve", *given, "--set", "reclose=0.7", "--json").json, rows(out)
    assert (row["status"], row["claim"], row["binding"]) == ("certified", "converges", "outage")
    assert float(row["stability_cost"]) == pytest.approx(answer["stability_cost"], rel=1e-4)
    assert float(row["p[2]"]) == pytest.approx(answer["values"]["p"]["2"], rel=1e-4)


def test_points_from_a_spreadsheet(sweep, out, solved, tmp_path):
    table = tmp_path / "points.csv"
    table.write_text("Our cases\r\n\r\nMOST;Extra[1];Note\r\n1,5;0;mild\r\n2;0,25\r\n1,5;0\r\n", encoding="utf-16")
    assert sweep("--points", table, "--over", "extra[2]=1").code == 0
    assert column(out, "objective") == pytest.approx([3.5, 4.25], abs=1e-5)
    for cell in ("many", "#N/A", "#DIV/0!"):
        table.write_text(f"most\n1\n{cell}\n# a comment\n")
        assert sweep("--points", table).err.startswith(f"{table}:3:1: '{cell}'")


def test_an_unsolved_point_has_a_row_and_exit_code_1(sweep, out, solved):
    for _ in range(2):
        assert sweep("--over", "extra=-5,0").code == 1
    assert [(row["status"], bool(row["push"])) for row in rows(out)] == [("infeasible", False), ("certified", True)]
    assert "cap" in rows(out)[0]["message"]
    assert len(solved) == 2


def test_the_time_limit_is_for_each_point(sweep, out, solved):
    assert sweep("--over", "most=1,2", "--time-limit", "1e-9").code == 1
    assert [(row["status"], "time limit" in row["message"]) for row in rows(out)] == [("failed", True)] * 2


def test_only_missing_points_are_solved_and_other_rows_stay(sweep, out, solved, monkeypatch):
    sweep("--over", "most=4,2")
    before = rows(out)
    assert "1 kept from an earlier run" in sweep("--over", "most=1,2,3").out
    assert [params["most"] for params in solved] == [4, 2, 1, 3]
    assert column(out, "most") == [1, 2, 3, 4]
    assert [rows(out)[3], rows(out)[1]] == before
    monkeypatch.setattr(compiler, "certify", lambda *_: pytest.fail("there is nothing to compile for"))
    assert sweep("--over", "most=1,2,3").code == 0


@pytest.mark.parametrize(("cut", "redone"), [(1, []), (2, [2]), (23, [2]), (120, [2])])
def test_a_torn_row_is_redone(sweep, out, solved, cut, redone):
    sweep("--over", "most=1,2")
    out.write_bytes(out.read_bytes()[:-cut])
    assert sweep("--over", "most=1,2").code == 0
    assert [params["most"] for params in solved[2:]] == redone
    assert column(out, "x") == pytest.approx([1, 2], abs=1e-5)


@pytest.mark.parametrize("rounding", [ROUND_DOWN, ROUND_HALF_UP])
@pytest.mark.parametrize(
    ("delimiter", "mark", "encoding"), [(",", ".", "utf-8-sig"), (";", ",", "cp1252"), ("\t", ".", "utf-16")]
)
def test_a_file_that_a_spreadsheet_has_saved_resumes(sweep, out, solved, rounding, delimiter, mark, encoding):
    def saved(cell):
        with suppress(InvalidOperation):
            return str(Context(15, rounding).create_decimal(cell)).removesuffix(".0").replace(".", mark)
        return cell

    sweep("--over", "most=0:1:4")
    table = [[saved(cell) if cell else "" for cell in row] for row in csv.reader(out.read_text().splitlines())]
    with out.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(table)
    assert "4 kept" in sweep("--over", "most=0:1:7").out
    assert [params["most"] for params in solved[4:]] == [1 / 6, 1 / 2, 5 / 6]
    assert column(out, "x") == pytest.approx([step / 6 for step in range(7)], abs=1e-5)


def test_zeros_after_a_power_cut_are_a_torn_row(sweep, out, solved):
    sweep("--over", "most=1")
    out.write_bytes(out.read_bytes() + b"2.0,cert" + bytes(200))
    assert "1 kept" in sweep("--over", "most=1,2").out
    assert column(out, "x") == pytest.approx([1, 2], abs=1e-5)


def test_a_second_sweep_is_refused_until_the_first_has_ended_or_crashed(start, sweep, out, solved):
    script = (
        "import pathlib, sys; from dae2sco.sweep.locking import sole_writer\n"
        "with sole_writer(pathlib.Path(sys.argv[1])): print('locked', flush=True); input()"
    )
    with start("-c", script, out, stdin=subprocess.PIPE) as first:
        assert first.stdout.readline() == "locked\n"
        second = sweep("--over", "most=1")
        first.kill()
    assert (second.code, solved, out.exists()) == (2, [], False)
    assert "another sweep is writing this file" in second.err
    assert sweep("--over", "most=1").code == 0
    assert sorted(path.name for path in out.parent.iterdir()) == ["model.dae", "out.csv"]


def test_another_sweeps_file_is_left_alone(sweep, out, solved):
    sweep("--over", "most=1")
    before = out.read_bytes()
    others = [
        sweep("--over", "most=2", changes=EXTRA | {"x + 1": "x + 2"}),
        sweep("--over", "most=2", "--set", "fixed=2"),
        sweep("--over", "most=2", "--method", "none"),
        sweep("--over", "most=2", "--time-limit", "100"),
        sweep("--over", "extra=2"),
    ]
    assert [(result.code, "left as it is" in result.err) for result in others] == [(2, True)] * 5
    assert out.read_bytes() == before
    for content in (
        b"most,status\n1,mine\n",
        b"notes",
        bytes(range(256)),
        bytes(9),
        before + b"my note\n",
        before.replace(b"\n1.0,", b"\nnan,"),
    ):
        out.write_bytes(content)
        assert (sweep("--over", "most=1,2").code, out.read_bytes()) == (2, content)
    assert len(solved) == 1


def test_users_names_and_text_stay_what_they_are(sweep, out, solved, monkeypatch):
    names = {"most": "time_limit", "push": "status"}
    assert sweep("--over", "time_limit=3", changes=names).code == 0
    assert (rows(out)[0]["status"], column(out, "status (model)")) == ("certified", pytest.approx([3], abs=1e-5))
    out.unlink()
    monkeypatch.setattr(running, "solve_point", lambda *_: {"status": "failed", "message": '\t=1+1,"a"\nb'})
    sweep("--over", "extra=-1")
    assert [(row["extra"], row["message"]) for row in rows(out)] == [("-1.0", '\'=1+1,"a" b')]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ([], "nothing to sweep"),
        (["--over", "most"], "START:STOP:COUNT"),
        (["--over", "mots=1"], "'most'"),
        (["--over", "fixed=1"], "param fixed"),
        (["--over", "push=1"], "not a param"),
        (["--over", "extra[3]=1"], "extra[2]"),
        (["--over", "most=1,nan"], "'nan'"),
        (["--over", "most=0:1"], "three parts"),
        (["--over", "most=0:1:0.1"], "not the step"),
        (["--over", "most=1,6"], "outside its range [0, 5]"),
        (["--over", "extra=1", "--over", "extra[1]=2"], "twice"),
        (["--over", "most=0:1:1000", "--over", "extra=0:1:1000"], "1,000,000 points"),
        (["--points", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_points_are_refused_before_any_file_is_written(sweep, out, arguments, named):
    result = sweep(*arguments)
    assert (result.code, result.out, out.exists()) == (2, "", False)
    assert named in result.err


def test_a_scheduler_that_does_not_answer(sweep, monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = sweep("--over", "most=1", "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert (result.code, "no Dask scheduler answers" in result.err) == (2, True)


def test_a_point_that_kills_its_worker_harms_no_other():
    def task(key):
        return (os._exit, 1) if key == "fatal" else (dict, {"status": key})

    with LocalPool(2) as pool:
        found = list(running.results(pool, task, ["a", "fatal", "b", "c"], 4, lambda: False))
    assert sorted((key, result["status"]) for key, result in found) == [
        *zip("abc", "abc", strict=True),
        ("fatal", "lost"),
    ]


def test_a_lost_point_is_not_solved_and_the_next_run_tries_it(sweep, out, solved, monkeypatch):
    solve_point = running.solve_point
    with monkeypatch.context() as patch:
        patch.setattr(running, "solve_point", lambda *task: 1 / 0 if task[1]["most"] == 2 else solve_point(*task))
        result = sweep("--over", "most=1,2,3")
    assert (result.code, [row["status"] for row in rows(out)]) == (1, ["certified", "lost", "certified"])
    assert sweep("--over", "most=1,2,3").code == 0
    assert [params["most"] for params in solved] == [1, 3, 2]
    assert column(out, "objective") == pytest.approx([1, 2, 3], abs=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stop_loses_no_finished_point(start, sweep, model, out, solved, name):
    """Ctrl-C reaches the workers too. They hold the pipes, so `communicate` shows that none outlives the command."""
    arguments = "sweep", model(changes=EXTRA), "--over", "most=0:4:4001", "-o", out
    process = start("-m", "dae2sco", *arguments, start_new_session=True)
    while process.poll() is None and not (out.exists() and out.read_bytes().count(b"\n") > 3):
        time.sleep(0.02)
    finished = rows(out)[:3]
    (os.killpg if name == "SIGINT" else os.kill)(process.pid, getattr(signal, name))
    said, err = process.communicate(timeout=60)
    assert ("Traceback" in err, "Warning" in err) == (False, False)
    if name == "SIGINT":
        assert (process.returncode, "not done" in said) == (1, True)
    assert sweep("--over", "most=" + ",".join([*(row["most"] for row in finished), "4"])).code == 0
    assert (rows(out)[:3], solved) == (finished, [{"most": 4}])
