"""`uncertain`: where it may stand, and what is refused."""

import warnings

import pytest
from support import compiled

from dae2sco import language
from dae2sco.errors import InputError, InputWarning

BODY = "decision a in [0, 1]\nstate x\nder(x) = -x\n"


def test_each_member_has_its_range_and_the_word_is_still_a_name():
    model = language.parse(
        "set S = 1..2\nuncertain w[k in S] in [[1, 2], 3 * k]\nconst uncertain = 2\nparam p = 1\n" + BODY
    )
    (item,) = model.uncertain
    assert item.values.tolist() == [2, 4] and [each.name for each in model.params] == ["p"]
    assert language.parse("state uncertain\nuncertain + der(uncertain) = 0").size("state") == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("uncertain w", "has no finite range"),
        ("uncertain w in [0, inf]", "has no finite range"),
        ("uncertain w = 1 in [0, 2]", "cannot have a value"),
        ("uncertain w in [0, 2] guess 1", "cannot have a guess"),
        ("uncertain w in [2, 1]", "is above the upper"),
        ("uncertain w in [0, a]", "a range cannot use the decision"),
        ("uncertain w[1..101] in [0, 1]", "limit of 100"),
        ("uncertain w in [0, 1]; minimize w * a", "the objective cannot use the uncertain value 'w'"),
        ("uncertain w in [0, 1]; let s = 2 * w; subject to a <= s", "through s"),
        ("uncertain w in [0, 1]; input u = w; subject to a <= u", "through u"),
        ("uncertain w in [0, 1]; decision b in [w, 2]", "a bound cannot use"),
    ],
)
def test_what_is_refused_names_its_line(line, cause):
    with pytest.raises(InputError, match=cause) as error:
        language.parse(BODY + line)
    assert error.value.location.line == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "decision a in [0, 1]\nstate x\nder(x) = a - w * x\nmaximize a",
            "(?s)w moves the operating point.*make it a param",
        ),
        ("state x\ninput u = w\nder(x) = u - x", "w moves the operating point"),
        ("state x\ninput u = 0\nder(x) = u - x\ndisturbance d { during w - 1.2: u = 1 }", "would be negative"),
        ("uncertain v in [0, 1.2]\nstate x\nder(x) = -x\ndisturbance d { during w - v: }", "w = 1, v = 1.2 a duration"),
        ("state x\nalgebraic leak in [0, 1]\nder(x) = 1 - x\nleak = 1e-7 * w * x", "leak rests elsewhere"),
    ],
)
def test_one_that_moves_the_operating_point_is_refused_with_the_way_to_write_it(text, cause):
    with pytest.raises(InputError, match=cause) as error:
        compiled("\nuncertain w in [1, 2]\n" + text)
    assert error.value.location.line == 2


def test_an_override_fixes_a_value_and_a_data_file_may_not(tmp_path):
    (path := tmp_path / "m.dae").write_text("uncertain w[1..2] in [1, 3]\n" + BODY)
    model = language.load(path, overrides={"w[2]": "2.5"})
    assert language.reload(model.sources).uncertain[0].values.tolist() == model.uncertain[0].values.tolist() == [2, 2.5]
    with pytest.raises(InputError, match="outside its range"):
        language.load(path, overrides={"w[2]": "4"})
    (data := tmp_path / "old.json").write_text('{"w": [1, 2]}')
    with pytest.raises(InputError, match="cannot be given a value"):
        language.load(path, [data])


def test_two_members_in_brackets_stay_two_and_are_warned_of():
    text = BODY + "disturbance d[w in {}] {{ jump: x = w }}"
    with pytest.warns(InputWarning, match=r"model.dae:4.*declare 'uncertain w in \[1, 6\]'"):
        assert language.parse(text.format("[1, 6]")).disturbances[0].domain.keys == ("1", "6")
    with warnings.catch_warnings(action="error"):
        assert [len(language.parse(text.format(each)).disturbances[0].domain) for each in ("{1, 6}", "[1, 2, 6]")] == [
            2,
            3,
        ]
    with pytest.raises(InputError, match="uncertain"):
        language.parse(text.format("[0.5, 1.5]"))
