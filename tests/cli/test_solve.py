"""`dae2sco solve`: statuses, exit codes, JSON and tables."""

import pytest

FIELDS = ["status", "message", "method", "claim", "objective", "values", "disturbances", "seconds"]
FIELDS += ["plain_objective", "stability_cost", "path", "time_unit", "optimal", "caveats", "outcomes"]
FIELDS += ["simulated", "params"]
RUNAWAY = {"der(x) = push - x": "der(x) = x - push"}


def test_without_a_model_the_bundled_example_is_certified(run):
    result = run("solve", "--json")
    answer = result.json
    assert (result.code, list(answer)) == (0, FIELDS)
    assert (answer["status"], answer["claim"], answer["path"]) == ("certified", "converges", "enclosed")
    assert answer["message"].startswith("proved to return") and answer["params"]["reclose"] == 0.8
    assert 2500.847 <= answer["objective"] <= 2501  # from the cheapest point that survives a simulation
    assert answer["plain_objective"] == pytest.approx(2500.446, abs=1e-3)
    assert answer["stability_cost"] == pytest.approx(answer["objective"] - answer["plain_objective"])
    assert set(answer["values"]) == {"p", "v", "delta", "omega"}
    assert sum(answer["values"]["p"].values()) == pytest.approx(1.2378)
    outage = answer["disturbances"]["outage"]
    assert set(outage) == {"value", "level", "horizon", "binding"}
    assert outage["value"] <= outage["level"]
    assert set(answer["seconds"]) == {"compile", "solve"}


def test_an_integrated_path_is_not_called_proved(run, model):
    result = run("solve", model(), "--path", "integrated")
    assert result.code == 0 and "proved" not in result.out and "certified" not in result.out
    assert result.out.startswith("simulated: ") and "no proof, since that was asked for" in result.out


def test_method_none_gives_the_papers_first_table(run):
    result = run("solve", "--method", "none")
    assert result.code == 0
    assert result.out.startswith("unchecked: ")
    for shown in ("2500.446", "0.669", "0.167", "0.401", "generation, p.u.", "method none"):
        assert shown in result.out


def test_the_tables_show_verdict_values_and_disturbances(run, examples):
    result = run("solve", examples / "smib.dae")
    assert result.code == 0
    assert result.out.startswith("certified: proved to stay near")
    rows = {line.split()[0]: line.split()[1:] for line in result.out.splitlines() if line}
    assert 0.0864 <= float(rows["clearing"][0]) <= 0.08684
    assert rows["fault"][-1] == "yes"
    assert (rows["without"], rows["limited"]) == (["disturbances:", "0.3"], ["by:", "fault"])
    assert float(rows["cost"][2]) == pytest.approx(0.3 - float(rows["clearing"][0]), abs=1e-4)
    assert "after every disturbance; after fault, some states end elsewhere" in result.out.splitlines()[0]
    assert "auto" not in rows
    assert "\x1b" not in result.out + result.err


def test_set_overrides_data_and_the_last_one_wins(run, model, tmp_path):
    data = tmp_path / "data.json"
    data.write_text('{"most": 3}')
    given = ["solve", model(), "--json", "--data", data]
    assert run(*given).json["objective"] == pytest.approx(3, abs=1e-5)
    assert run(*given, "--set", "most=1", "--set", "most = 4").json["objective"] == pytest.approx(4, abs=1e-5)


def test_set_takes_one_member(run):
    values = run("solve", "--method", "none", "--set", "load[2]=1.1", "--json").json["values"]
    assert sum(values["p"].values()) == pytest.approx(1.1378)


def test_a_flag_overrides_the_certificate_block(run, model):
    path = model(changes={"maximize push": "maximize push\ncertificate {\n method = none\n}"})
    assert run("solve", path, "--json").json["status"] == "unchecked"
    assert run("solve", path, "--json", "--method", "energy").json["status"] == "certified"


def test_infeasible_names_the_constraint(run, model):
    result = run("solve", model(changes={"x <= most": "x <= -most"}), "--json")
    assert (result.code, result.json["status"], result.json["objective"]) == (1, "infeasible", None)
    assert "cap" in result.json["message"]


def test_uncertified_is_a_whole_json_object(run, model):
    result = run("solve", model(changes=RUNAWAY), "--method", "energy", "--json")
    assert (result.code, list(result.json)) == (1, FIELDS)
    assert [result.json[name] for name in ("status", "method", "claim")] == ["uncertified", "energy", None]


def test_uncertified_in_words(run, examples):
    result = run("solve", examples / "van_der_pol.dae", "--method", "energy")
    assert result.code == 1
    assert result.out.startswith("uncertified: ")
    assert "van_der_pol.dae:11" in result.out


def test_long_tables_are_cut(run, model):
    lines = ["set S = 1..50", "state x[S]", "der(x[i]) = i - x[i] for i in S", "disturbance hit[i in S] {"]
    path = model("\n".join([*lines, "jump: x[i] = 0", "}"]))
    result = run("solve", path, "--method", "none")
    assert "30 more members not shown; --json" in result.out
    assert ["greatest", "of", "all", "50"] in [line.split() for line in result.out.splitlines()]
    assert len(run("solve", path, "--method", "none", "--json").json["values"]["x"]) == 50


def test_users_text_is_neither_markup_nor_control_codes(run, model):
    result = run("solve", model(changes={"how hard": "[/bold] [red]m/s :smile:"}))
    assert result.code == 0
    assert "[/bold] [red]m/s :smile:" in result.out
    result = run("solve", model(), "--method", "[/x]\x1b[2J")
    assert "[/x]" in result.err
    assert "\x1b" not in result.err


def test_what_a_library_prints_stays_out_of_the_json(run, model, monkeypatch):
    from dae2sco import compiler

    analyse = compiler.analyse
    monkeypatch.setattr(compiler, "analyse", lambda model: print("chatter") or analyse(model))
    result = run("solve", model(), "--json")
    assert result.json["status"] == "certified"
    assert "chatter" in result.err
