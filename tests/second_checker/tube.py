"""Follows every solution from the operating equilibrium, through the steps of a tube and through jumps."""

from collections.abc import Iterator
from itertools import pairwise

from flint import arb, arb_mat

from .expressions import Values
from .matrices import always_definite, column, definite, diagonal, difference, dot, product
from .model import Model
from .roots import algebraic_root, krawczyk, same_root, widened
from .series import Series, at_end, middle, size, slope
from .verdicts import refuse, require


def steps(claim: dict, start: arb) -> Iterator[tuple[Series, list, list[arb]]]:
    """For each step of a corridor or a branch: the knot as a function of τ, the path's coefficients, and the box."""
    require(len(claim["knots"]) > 1 and claim["knots"][0] == start, "each stretch begins where the last one ended")
    for k, (a, b) in enumerate(pairwise(claim["knots"])):
        require(a <= b, "the knots are in order")
        yield Series.of([(a + b) / 2, (b - a) / 2]), [row[k] for row in claim["path"]], [row[k] for row in claim["box"]]


class Tube:
    """What is known of the solution at the instant that has been reached, up to a multiple of each shift."""

    def __init__(self, model: Model, start: list[arb]) -> None:
        self.model, self.time, self.inputs = model, arb(0), model.nominal
        self.box = start  # holds all the variables, but after a jump only the states
        self.before = start  # holds the variables before any jump at this instant
        self.path: list[arb] = []  # the end of the last step's path, unless a jump came after it
        self.shape: arb_mat | None = None  # and then the Q of the ellipsoid about it

    def jump(self, changes: dict) -> None:
        model = self.model
        refuse(model.shifts and not self.time.is_zero(), "a jump after a period, in a model with shifts")
        refuse(model.g and self.box is not self.before, "two jumps in a row, with algebraic variables")
        states, setting = self.box[: model.n], model.setting(self.inputs, self.time)
        values = model.at(states + algebraic_root(model, states, self.box[model.n :], setting), setting)
        self.box, self.shape = values.of([changes.get(v, v) for v in model.variables]), None

    def period(self, stretches: list[dict], switch: dict | None, inputs: dict, duration: arb | None) -> None:
        """A stage of this duration, or the recovery if there is none."""
        model, n, knot = self.model, self.model.n, arb(0)
        unit = arb(1) if duration is None else duration
        if switch is not None:
            self.switch(switch, inputs)
        for stretch in stretches:
            corridor = stretch["corridor"]
            refuse(corridor["fences"] is not None, "fences")
            for k, ((along, path, box), claim) in enumerate(zip(steps(corridor, knot), stretch["sets"], strict=True)):
                refuse(claim["kind"] != "ellipsoid" or corridor["transfers"], f"a set of the kind {claim['kind']}")
                if self.shape is not None:
                    for i in range(n):
                        gap = self.path[i] - at_end(path[i], -1)
                        require(abs(gap) <= corridor["gap"][i][k], "the path continues within its gap")
                        path[i] = [path[i][0] + gap / 2, path[i][1] - gap / 2, *path[i][2:]]
                start = widened([at_end(row, -1) for row in path], box)
                same_root(model, self.box, start, model.setting(inputs, self.time + unit * knot))
                scale = unit * (corridor["knots"][k + 1] - knot) / 2
                self.step(path, box, claim, scale, model.setting(inputs, along * unit + self.time))
                knot = corridor["knots"][k + 1]
        require(bool(stretches) and (duration is None or knot == 1), "the stretches cover the period")
        self.time, self.inputs, self.before = self.time + unit * knot, inputs, self.box

    def switch(self, branch: dict, inputs: dict) -> None:
        """Follows z while the states and the inputs move in a straight line to their new values."""
        model, n = self.model, self.model.n
        old, new = model.setting(self.inputs, self.time), model.setting(inputs, self.time)
        ends, last, setting = list(zip(self.before[:n], self.box[:n], strict=True)), self.before, old
        radii = [a.rad().max(b.rad()) for a, b in ends]
        for along, path, box in steps(branch, arb(0)):
            same_root(model, last, last[:n] + widened([at_end(row, -1) for row in path], box), setting)
            moving = old | {u: along * (new[u] - old[u]) + old[u] for u in inputs}
            centre = [along * (b.mid() - a.mid()) + a.mid() for a, b in ends] + [Series.of(row) for row in path]
            around = model.at(widened(centre, radii + box), moving)
            around.of(model.g)  # fails unless g is defined
            krawczyk(model.at(centre, moving).of(model.g), around.of(model.dg), radii + box)
            share = at_end(along.coefficients(), 1)
            setting = old | {u: share * (new[u] - old[u]) + old[u] for u in inputs}
            last = [a + share * (b - a) for a, b in ends] + widened([at_end(row, 1) for row in path], box)
        require(branch["knots"][-1] == 1, "the branch covers the switch")
        self.box = self.box[:n] + last[n:]

    def step(self, path: list[list[arb]], box: list[arb], claim: dict, scale: arb, setting: dict) -> None:
        """One step with an ellipsoid. The path has the line ℓ added, and `scale` is dt/dτ."""
        model, n = self.model, self.model.n
        triangle = [list(entry) for entry in zip(*claim["triangles"], strict=True)]
        entries = [[triangle[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(n)] for i in range(n)]
        first, last = (arb_mat([[at_end(entry, end) for entry in row] for row in entries]) for end in (-1, 1))
        require(definite(first.tolist()), "Q is positive definite")  # the differential inequality keeps it so
        if self.shape is None:
            error = column([self.box[i] - at_end(path[i], -1) for i in range(n)])
            require((error.transpose() * (first.inv() * error))[0, 0] <= 1, "the ellipsoid holds the starting error")
        else:
            require(definite((first - self.shape).tolist()), "the ellipsoid holds the last one")
        q = [[Series.of(entry) for entry in row] for row in entries]
        for i in range(n):
            fits = size(q[i][i]) < box[i] ** 2 or always_definite([[box[i] ** 2 - q[i][i]]])
            require(box[i] > 0 and fits, "the ellipsoid is within the box")
        reach = [size(q[i][i]).sqrt().min(box[i]) for i in range(n)] + box[n:]

        centre = [Series.of(row) for row in path]
        on_path, around = model.at(centre, setting), model.at(widened(centre, reach), setting)
        require(all(always_definite([[margin]]) for margin in around.of(model.always)), "the margins hold on the tube")
        rates, jacobian = self.linearised(on_path, around, reach)
        [terms], [beta], spread = claim["slopes"], claim["rates"], claim["spread"]
        a = [[Series.of([term[i][j] for term in terms]) for j in range(n)] for i in range(n)]
        defect = model.anchored([rates[i] * scale - slope(path[i]) for i in range(n)])
        columns = [model.anchored([entry * scale for entry in entries]) for entries in zip(*jacobian, strict=True)]
        misfit = difference(list(zip(*columns, strict=True)), [row + [0] * len(model.g) for row in a])
        delta = [size(defect[i]) + dot([size(entry) for entry in misfit[i]], reach) for i in range(n)]
        load = sum(d * d / w for d, w in zip(delta, spread, strict=True))
        require(all(w > 0 for w in spread) and load < beta, "the path meets the equations as closely as claimed")

        aq = product(a, q)
        growth = [[slope(entries[i][j]) - aq[i][j] - aq[j][i] - q[i][j] * beta for j in range(n)] for i in range(n)]
        require(always_definite(difference(growth, diagonal(spread))), "the ellipsoid grows as fast as the error")
        self.path, self.shape = [at_end(row, 1) for row in path], last
        self.box = widened(self.path, [last[i, i].sqrt() for i in range(n)] + box[n:])

    def linearised(self, on_path: Values, around: Values, reach: list[arb]) -> tuple[list, list]:
        """f on the path, and its Jacobian on the box. As g is 0, f − Kg serves for f, with K chosen to cancel z."""
        model = self.model
        around.of(model.f + model.g)  # fails unless they are defined
        f, df = on_path.of(model.f), around.of(model.df)
        if not model.g:
            return f, df
        g, dg = on_path.of(model.g), around.of(model.dg)
        gain = product([[middle(entry) for entry in row[model.n :]] for row in df], krawczyk(g, dg, reach))
        return [rate - dot(row, g) for rate, row in zip(f, gain, strict=True)], difference(df, product(gain, dg))
