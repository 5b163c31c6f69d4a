"""Takes the claims of a proof file in their order, and checks that together they prove every disturbance."""

import struct
import zlib
from collections import deque

from flint import arb, ctx

from .equilibria import check_point, equilibrium, meets, operating_equilibrium
from .expressions import Values
from .local_set import LocalSet
from .model import UNDISTURBED, Model
from .records import records
from .series import TAYLOR_TERMS
from .tube import Tube
from .verdicts import DamagedError, NotProvedError, require


def check(data: bytes) -> list[str]:
    """The names of the disturbances, once all are proved. Otherwise it raises one of the errors in verdicts.py."""
    settings = ctx.prec, ctx.cap
    ctx.prec, ctx.cap = 128, TAYLOR_TERMS + 1  # bits, and the most terms that a power series keeps
    try:
        head, *body, last = records(data)
        if last != {}:
            raise DamagedError("the file ends before its last record")
        model, pieces = Model(head), []
        for record in body:
            if "disturbance" in record:
                pieces.append((record["disturbance"], deque()))
            elif not isinstance(record["claim"], list):  # the exact entries are only a hint
                pieces[-1][1].append(record["claim"])
        require({name for name, _ in pieces} == set(model.disturbances), "each disturbance has a piece")
        check_point(model)
        for name, claims in pieces:
            check_piece(model, name, claims)
        return list(model.disturbances)
    except ZeroDivisionError as error:
        raise NotProvedError("could not show that a matrix is regular, or a divisor not zero") from error
    except (LookupError, TypeError, ValueError, EOFError, OSError, struct.error, zlib.error) as error:
        raise DamagedError(f"the file is not in the format: {error!r}") from error
    finally:
        ctx.prec, ctx.cap = settings


def check_piece(model: Model, name: str, claims: deque) -> None:
    def comes(kind: str | None) -> bool:
        return bool(claims) and (claims[0] and claims[0]["kind"]) == kind

    def take(kind: str | None) -> dict:
        require(comes(kind), f"the next claim is {kind or 'null'}")
        return claims.popleft()

    def period(inputs: dict, duration: arb | None) -> None:
        stretches = []
        while comes("stretch"):
            stretches.append(take("stretch"))
        take(None)
        tube.period(stretches, take("branch") if model.g else None, inputs, duration)

    stages = model.disturbances[name]
    final = model.nominal | {u: value for s in stages if s.kind == "after" for u, value in s.changes.items()}
    start = end = operating_equilibrium(model, take("branch"))
    if final != model.nominal or comes("branch"):
        end = equilibrium(model, take("branch"), final)[0][: len(start)]
    require(name == UNDISTURBED or meets(model, model.finals, end, final), "the `finally` constraints hold")
    local_set, tube = LocalSet(model, take("local set"), end, final), Tube(model, start)
    for stage in stages:
        duration = Values(model.given)[stage.duration]
        require(duration == 0 or duration > 0, "a duration is not negative")
        if stage.kind == "jump" and stage.changes:
            tube.jump(stage.changes)
        elif duration > 0:
            period(model.nominal | stage.changes, duration)
    period(final, None)
    require(not claims, "the piece ends with the recovery")
    local_set.check_arrival(tube.path, tube.shape, tube.box)
