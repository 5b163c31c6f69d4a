"""The set |y|² ≤ level about the final equilibrium, where y = Te, in which every motion decays.

On it y' = M(y)y, where M(y) is the mean of the Jacobian along the ray from 0 to y. The set is cut into cells until
y·My < 0 on each, so the method is not the Hessian bound by which dae2sco finds the level.
"""

from flint import arb, arb_mat

from .matrices import column, definite, dot
from .model import Model
from .roots import algebraic_root, same_root, widened
from .series import within
from .verdicts import NotProvedError, require

RAY_PARTS = 32
MOST_CELLS = 4000


class LocalSet:
    def __init__(self, model: Model, claim: dict, centre: list[arb], inputs: dict) -> None:
        self.model, self.centre, self.setting = model, centre, model.setting(inputs)
        self.free = [i for i in range(model.n) if i not in model.shifts]
        unit = [[arb(int(i == j)) for j in range(model.n)] for i in range(model.n)]
        transform = arb_mat(claim["transform"])
        self.to_y = transform * arb_mat([[model.anchored(row)[i] for row in unit] for i in self.free])
        self.from_y = arb_mat([[row[i] for i in self.free] for row in unit]) * transform.inv()
        self.widths = claim["widths"]
        self.level = next((level for level in claim["levels"] if level > 0 and self.holds(level)), None)
        require(self.level is not None, "V falls, and the margins hold, at any of the levels")

    def holds(self, level: arb) -> bool:
        radius = level.sqrt().upper()
        extents = [within(radius * dot(row, row).sqrt()) for row in self.from_y.tolist()]
        cells = [[within(radius)] * len(self.free)]
        for _ in range(MOST_CELLS):
            cell = cells.pop()
            if not (sum(y.abs_lower() ** 2 for y in cell) > level or self.falls(cell, extents)):
                widest = max(range(len(cell)), key=lambda k: float(cell[k].rad()))
                middle, half = cell[widest].mid(), cell[widest].rad() / 2
                if half < radius / 1000:
                    return False
                cells += [[*cell[:widest], middle + s * half + within(half), *cell[widest + 1 :]] for s in (-1, 1)]
            if not cells:
                return self.one_branch(extents)
        return False

    def z_box(self) -> list[arb]:
        """The widths are enlarged, so that a root which nearly reaches them is still shown to be strictly inside."""
        return widened(self.centre[self.model.n :], [width * 1.25 for width in self.widths])

    def one_branch(self, extents: list[arb]) -> bool:
        """No state has two roots in the box of z. It has one, since the equilibrium has and none reaches the edge."""
        box = widened(self.centre[: self.model.n], extents) + self.z_box()
        try:
            same_root(self.model, box, box, self.setting)
        except NotProvedError:
            return False
        return True

    def falls(self, cell: list[arb], extents: list[arb]) -> bool:
        """Whether V falls in the part of the cell that is in the set, and the margins hold from there to the centre."""
        y, mean = column(cell), arb_mat(self.model.n, self.model.n)
        deviation = (self.from_y * y).entries()
        if not all(d.overlaps(extent) for d, extent in zip(deviation, extents, strict=True)):
            return True
        deviation = [d.intersection(extent) for d, extent in zip(deviation, extents, strict=True)]
        for k in range(RAY_PARTS):
            ends = [(d * k / RAY_PARTS).union(d * (k + 1) / RAY_PARTS) for d in deviation]
            try:
                mean += self.jacobian([x + d for x, d in zip(self.centre, ends, strict=False)]) / RAY_PARTS
            except (NotProvedError, ZeroDivisionError):
                return False
        decay = -self.to_y * mean * self.from_y
        return definite((decay + decay.transpose()).tolist()) or (y.transpose() * (decay * y))[0, 0] > 0

    def jacobian(self, states: list[arb]) -> arb_mat:
        """The Jacobian of x' for these states, with z eliminated. It also checks z's root and the margins there."""
        model, n, box = self.model, self.model.n, self.z_box()
        z = algebraic_root(model, states, box, self.setting)
        require(all(a.contains_interior(b) for a, b in zip(box, z, strict=True)), "z is within its widths")
        values = model.at(states + z, self.setting)
        require(all(margin > 0 for margin in values.of(model.always)), "the margins hold on the set")
        values.of(model.f + model.g)  # fails unless they are defined
        df, dg = values.of(model.df), values.of(model.dg)
        fx, fz, gx, gz = (arb_mat([row[part] for row in d]) for d in (df, dg) for part in (slice(n), slice(n, None)))
        return fx - fz * gz.solve(gx) if model.g else fx

    def check_arrival(self, path: list[arb], shape: arb_mat, box: list[arb]) -> None:
        """The states are within the ellipsoid of this shape about `path`, and all variables are in `box`."""
        n = self.model.n
        y = (self.to_y * column([p - x for p, x in zip(path[:n], self.centre[:n], strict=True)])).entries()
        distance = abs(dot(y, y)).upper().sqrt() + (self.to_y * shape * self.to_y.transpose()).trace().upper().sqrt()
        require(distance**2 < self.level, "the path ends in the local set")
        deviation = self.model.anchored([v - c for v, c in zip(box, self.centre, strict=True)])
        require(all(abs(d) < w for d, w in zip(deviation[n:], self.widths, strict=True)), "z ends within its widths")
