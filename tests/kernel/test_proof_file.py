"""The kernel accepts a proof file only if each of its claims holds, and ends in one of its own errors otherwise."""

import gzip
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel.proofs import FIRST_LINE, MODELS, file_of, places, proof, records_of, scrambled, verified
from runtime.precise import SEEDS, examples

from dae2sco.kernel import proof_file
from dae2sco.kernel.proof_file import DamagedError, ProofFile
from dae2sco.kernel.tube import NotProvedError

REFUSED = NotProvedError, DamagedError


def is_accepted(records):
    with suppress(*REFUSED):
        return verified(file_of(records)).status == "certified"
    return False


@pytest.mark.parametrize("name", ["arm", *MODELS])
def test_a_proof_holds_and_needs_every_record(name):
    records = records_of(proof(name))
    assert verified(proof(name)).claim == "converges" and is_accepted(records)
    assert not any(is_accepted(records[:k] + records[k + 1 :]) for k in range(len(records)) if name != "weights")
    assert not is_accepted([*records, {}]) and not is_accepted([records[0], {}])


def moved(polynomials):
    return polynomials + 0.01 * (np.arange(polynomials.shape[-1]) == 0)


# For each field of each kind of record or claim: the proof that has it, and a change that makes the claim false.
FALSEHOODS = {
    ("head", "model"): ("arm", lambda _: records_of(proof("algebraic"))[0]["model"]),
    ("head", "point"): ("arm", lambda point: point + 1e-9),
    ("head", "params"): ("algebraic", lambda top: top / 2.2),
    ("head", "low"): ("uncertain", lambda low: low + 1e-9),
    ("head", "high"): ("uncertain", lambda high: high - 1e-9),
    ("piece", "disturbance"): ("algebraic", {"surge": "(undisturbed)", "(undisturbed)": "surge"}.get),
    ("piece", "low"): ("uncertain", lambda low: low + 1e-15),
    ("piece", "high"): ("uncertain", lambda high: high - 1e-15),
    ("branch", "knots"): ("algebraic", lambda knots: 0.999 * knots),
    ("branch", "path"): ("algebraic", np.negative),
    ("branch", "box"): ("algebraic", lambda box: box + 5),
    ("local set", "transform"): ("algebraic", lambda transform: transform / 100),
    ("local set", "widths"): ("algebraic", lambda widths: widths + 5),
    ("local set", "levels"): ("algebraic", lambda levels: 1e4 * levels),
    ("stretch", "corridor"): ("arm", lambda _: None),
    ("stretch", "sets"): ("arm", lambda sets: sets[1:]),
    ("corridor", "knots"): ("arm", lambda knots: 1.01 * knots),
    ("corridor", "path"): ("algebraic", moved),
    ("corridor", "box"): ("algebraic", lambda box: 1e-9 * box),
    ("corridor", "gap"): ("arm", lambda gap: gap / 1e3),
    ("corridor", "fences"): ("fences", moved),
    ("corridor", "transfers"): ("weights", lambda transfers: not transfers),
    ("ellipsoid", "triangles"): ("arm", lambda triangles: triangles / 1e6),
    ("ellipsoid", "slopes"): ("uncertain", lambda slopes: slopes + 50),
    ("ellipsoid", "rates"): ("uncertain", lambda rates: 1e-30 * rates),
    ("ellipsoid", "spread"): ("arm", lambda spread: 1e-30 * spread),
    ("ball", "transform"): ("balls", lambda transform: 1e9 * transform),
    ("ball", "radius"): ("balls", lambda radius: 1e-9 * radius),
    ("ball", "rates"): ("balls", lambda rates: rates - 0.1),
    ("ball", "damping"): ("balls", lambda damping: damping + 1),
    ("weights", "weights"): ("weights", lambda weights: weights * [1e3, 1]),
}


def holders(records):
    """Each record or claim that has fields of its own, with its kind."""
    yield "head", records[0]
    yield from (("piece", record) for record in records if "disturbance" in record)
    yield from ((part["kind"], part) for part, key in places(records[1:]) if key == "kind")


def test_every_field_of_every_record_is_corrupted_below():
    records = (records_of(proof(name)) for name in MODELS)
    fields = {(kind, field) for each in records for kind, part in holders(each) for field in part if field != "kind"}
    assert fields == set(FALSEHOODS)
    assert {kind for kind, _ in fields} == {"head", "piece", *proof_file.CLAIMS}


def corruptions(value, falsehood):
    yield falsehood(value)
    if isinstance(value, np.ndarray | float):
        yield from (value * np.nan, value + np.inf)
    if isinstance(value, np.ndarray):
        yield value[:0]


@pytest.mark.parametrize(("kind", "field"), FALSEHOODS)
def test_a_proof_with_one_false_field_is_rejected(kind, field):
    name, falsehood = FALSEHOODS[kind, field]
    records = records_of(proof(name))
    found = [part for own, part in holders(records) if own == kind and part.get(field) is not None]
    # A ball takes over the radius of the one before it, so only the first has a radius to corrupt.
    for part in found[:1] if field == "radius" else (found[0], found[-1])[: len(found)]:
        true = part[field]
        for number, part[field] in enumerate(corruptions(true, falsehood)):
            spared = field == "gap" and not true.any() and number == 0
            assert spared or not is_accepted(records), number
        part[field] = true


@pytest.mark.parametrize("name", ["arm", "balls", "uncertain"])
def test_no_array_of_a_claim_is_broadcast(name):
    records, tried = records_of(proof(name)), set()
    for kind, part in holders(records):
        for field, true in list(part.items()):
            if isinstance(true, np.ndarray) and field != "levels" and (kind, field) not in tried:
                tried.add((kind, field))
                for axis in np.flatnonzero(np.array(true.shape) > 1):
                    part[field] = true.take([0], axis)
                    # A shorter series is still a claim of the right form, which may hold.
                    assert not is_accepted(records) or (kind, field, axis) == ("ellipsoid", "slopes", 1), (field, axis)
                part[field] = true


def test_false_exact_entries_do_not_bring_an_equilibrium_within_its_bound():
    records = records_of(proof("arm"))
    records[0]["model"]["quantities"][2]["lower"] = 0
    (hint,) = (record for record in records if isinstance(record.get("claim"), np.ndarray))
    assert is_accepted(records)
    records[0]["model"]["quantities"][2]["lower"] = 1e-200
    for hint["claim"] in np.array([[np.nan, 1e-200], [records[0]["point"][1], 1e-200], [np.inf, np.inf]]):
        assert not is_accepted(records)


ANGLE, SPEED = ["ref", "angle", None], ["ref", "speed", None]


def relation(part, *sides, equal=False):
    return lambda model: model[part].append({"name": "added", "over": None, "sides": sides, "equal": equal})


def staged(**fields):
    return lambda model: model["disturbances"][0]["stages"][0].update(fields)


def further_stages(*stages):
    return lambda model: model["disturbances"][0]["stages"].extend(stages)


def wind(value, member=0):
    return [{"target": "wind", "member": [member], "position": [0], "value": value}]


def forced(term):
    def change(model):
        sides = model["equations"][1]["sides"]
        sides[1] = ["add", sides[1], term]

    return change


def shifted(amount):
    shift = {"positions": [0], "amounts": [amount], "anchor": 0, "relative": True, "free": False}
    return lambda model: model["shifts"].append(shift)


OTHER_MODELS = {
    "a stronger wind": staged(changes=wind(3.1)),
    "a longer storm": staged(duration=0.51),
    "less damping": forced(["mul", 0.01, SPEED]),
    "a limit on the way": relation("always", ANGLE, 1.5),
    "a limit at the end": relation("finally", ANGLE, 1),
    "a constraint": relation("constraints", ANGLE, 1),
    "a bound": lambda model: model["quantities"][0].update(upper=9),
    "a second disturbance": lambda model: model["disturbances"].append(model["disturbances"][0] | {"name": "other"}),
    "a second disturbance of one name": lambda model: model["disturbances"].append(model["disturbances"][0]),
    "a lasting change": further_stages({"kind": "after", "changes": wind(3)}),
    "a fourth side": relation("constraints", 0, 1, 2, ANGLE),
    "three sides that are equal": relation("constraints", 0, ANGLE, 2, equal=True),
    "one side": relation("always", -1),
    "a change for a member that there is not": staged(changes=wind(3) + wind(300, 1)),
    "a change for a member that is text": staged(changes=wind(3) + wind(300, "0")),
    "a stage of an unknown kind": staged(kind="after "),
    "a lasting change that another hides": further_stages(
        {"kind": "after", "changes": wind(3)}, {"kind": "after", "changes": []}
    ),
    "a quantity of an unknown kind": lambda model: model["quantities"].append(
        {"kind": "always", "name": "angle <= 0", "over": None}
    ),
    "a derivative under a root": forced(["defined", ["sqrt", ["der", "speed", None]]]),
    "a term that is not defined on the way": forced(["defined", ["sqrt", ["sub", 1.5, ANGLE]]]),
    "an equation that reads the time": forced(["mul", 1e-300, ["time"]]),
    "a shift that changes an equation": shifted("1"),
    "a shift with a billion digits": shifted("1e999999999"),
    "a constant that is no number": forced(float("nan")),
    "an operation that a model may not hold": forced(["step", 0, 1]),
}


@pytest.mark.parametrize("name", OTHER_MODELS)
def test_a_proof_does_not_pass_for_another_model_or_a_malformed_one(name):
    records = records_of(proof("arm"))
    OTHER_MODELS[name](records[0]["model"])
    assert not is_accepted(records)


def test_the_changes_that_spoil_a_model_above_do_not_if_they_are_true():
    records = records_of(proof("arm"))
    for change in (relation("always", ANGLE, 30), relation("constraints", 0, ANGLE, 2), forced(["defined", ANGLE])):
        change(records[0]["model"])
    assert is_accepted(records)


@pytest.mark.parametrize(
    "limit",
    [relation("finally", ["ref", "x", None], 0.9), relation("always", ["ref", "x", None], ["sub", 9, ["time"]])],
)
def test_a_disturbance_with_no_stages_must_keep_the_limits_too(limit):
    records = records_of(proof("algebraic"))
    starts = [k for k, record in enumerate(records) if "disturbance" in record]
    (first,) = (k for k in starts if records[k]["disturbance"] == "(undisturbed)")
    piece = records[first : min([k for k in starts if k > first], default=-1)]
    piece[0]["disturbance"], records[0]["model"]["disturbances"][0]["stages"] = "surge", []
    assert is_accepted([records[0], *piece, {}])
    limit(records[0]["model"])
    assert not is_accepted([records[0], *piece, {}])


def test_a_huge_matrix_does_not_make_a_set_that_holds_an_unstable_equilibrium_pass():
    """x' = x² − rate x escapes from x = rate on."""
    records = records_of(proof("uncertain"))
    (claim,) = (part for kind, part in holders(records) if kind == "local set")
    claim["transform"], claim["levels"] = np.array([[1e90]]), np.array([1e182])
    with pytest.raises(NotProvedError, match="certified set does not hold"):
        verified(file_of(records))


@examples(150)
@given(SEEDS, st.booleans())
def test_damaged_bytes_end_in_a_theorem_or_in_a_refusal(seed, packed):
    random, data = np.random.default_rng(seed), proof("arm")
    body = bytearray(data if packed else gzip.decompress(data.removeprefix(FIRST_LINE)))
    start = int(len(body) * random.random() ** 3)
    body[start : start + random.choice([0, 1, 1, 1, 8, len(body)])] = random.bytes(random.choice([0, 1, 1, 8]))
    with suppress(*REFUSED):
        theorem = verified(bytes(body) if packed else FIRST_LINE + gzip.compress(body, 1))
        assert theorem.point[0] == pytest.approx(verified(data).point[0], rel=1e-12)


@examples(250)
@given(SEEDS, st.sampled_from(["arm", "algebraic", "uncertain", "balls"]))
def test_damaged_records_end_in_a_theorem_or_in_a_refusal(seed, name):
    with suppress(*REFUSED):
        assert verified(scrambled(proof(name), seed)).status == "certified"


@pytest.mark.parametrize("shape", [[2**27 + 1], [2**14, 2**14], [10**9] * 10**5, [0, 10**400], [-1, -1]])
def test_too_many_numbers_are_refused_before_any_is_read(shape):
    with pytest.raises(DamagedError, match=r"more numbers than the limit|too large"):
        verified(file_of([{"point": {"doubles": shape}}]))


def test_too_much_text_is_refused_before_the_rest_is_read(monkeypatch):
    monkeypatch.setattr(proof_file, "MOST_TEXT", 2**20)
    file = io.BytesIO(data := FIRST_LINE + gzip.compress(b" " * 2**20) * 10_000)
    with pytest.raises(DamagedError, match="more text than the limit of 1 MB"):
        ProofFile(file)
    assert file.tell() < len(data) / 10


@pytest.mark.parametrize(("line", "cause"), [(b"", "not a proof"), (b"dae2sco proof 2\n", "the format '2'")])
def test_another_format_is_named(line, cause):
    with pytest.raises(DamagedError, match=cause):
        verified(line + proof("arm").removeprefix(FIRST_LINE))
