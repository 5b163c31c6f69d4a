"""The operating point and the equilibria, and what must hold at them up to rounding."""

from flint import arb, arb_mat

from .expressions import Expression, Values
from .matrices import dot
from .model import Model
from .roots import krawczyk, narrowed, widened
from .series import at_end
from .verdicts import require

ROUNDING = arb(2) ** -44


def with_allowance(model: Model, rows: list[Expression], variables: list[arb], inputs: dict) -> list[tuple[arb, arb]]:
    """Each row's value, and the sum of its changes when each number in turn moves by 2⁻⁴⁴ of itself."""

    def values(numbers: dict) -> list[arb]:
        return Values(model.setting(inputs, given=numbers)).of(rows)

    numbers = model.given | dict(zip(model.variables, variables, strict=True))
    exact = values(numbers)
    moved = [values(numbers | {leaf: number * (1 + ROUNDING)}) for leaf, number in numbers.items()]
    return [(value, sum(abs(other[k] - value) for other in moved)) for k, value in enumerate(exact)]


def meets(model: Model, margins: list[Expression], variables: list[arb], inputs: dict) -> bool:
    return all(value + allowed >= 0 for value, allowed in with_allowance(model, margins, variables, inputs))


def check_point(model: Model) -> None:
    rows = with_allowance(model, model.f + model.g + model.equalities, model.point, model.nominal)
    require(all(abs(value) <= allowed for value, allowed in rows), "the point meets its equations")
    require(meets(model, model.inequalities, model.point, model.nominal), "the point meets its bounds and constraints")


def equilibrium(model: Model, branch: dict, inputs: dict) -> tuple[list[arb], arb_mat]:
    """A narrow box about the variables and speeds of an equilibrium, and the Jacobian of its equations."""
    setting, count = model.setting(inputs), len(model.variables)
    along = [[-shift[i] * (i < model.n) for shift in model.shifts.values()] for i in range(count)]

    def residual(unknowns: list[arb]) -> list[arb]:
        rows = model.at(unknowns[:count], setting).of(model.f + model.g)
        rows = [row + dot(amounts, unknowns[count:]) for row, amounts in zip(rows, along, strict=True)]
        return rows + [unknowns[anchor] - model.point[anchor] for anchor in model.shifts]

    def jacobian(unknowns: list[arb]) -> list[list[arb]]:
        rows = model.at(unknowns[:count], setting).of(model.df + model.dg)
        rows = [row + amounts for row, amounts in zip(rows, along, strict=True)]
        return rows + [[arb(int(j == anchor)) for j in range(len(unknowns))] for anchor in model.shifts]

    centre, radii = [at_end(steps[0], -1) for steps in branch["path"]], [steps[0] for steps in branch["box"]]
    box = widened(centre, radii)
    residual(box)  # fails unless the equations are defined there
    krawczyk(residual(centre), jacobian(box), radii)
    box = narrowed(box, residual, jacobian)
    return box, arb_mat(jacobian(box))


def operating_equilibrium(model: Model, branch: dict) -> list[arb]:
    """The variables at the equilibrium that `point` stands for."""
    root, jacobian = equilibrium(model, branch, model.nominal)
    speeds, fixed = [arb(0)] * len(model.shifts), model.at(model.point, model.setting(model.nominal))
    changes = [allowed for _, allowed in with_allowance(model, model.f + model.g, model.point, model.nominal)]
    changes += [ROUNDING * abs(model.point[anchor]) for anchor in model.shifts]
    scales = []
    for variable in model.variables:
        guess, lower, upper = (model.fields[field].get(variable) for field in ("guess", "lower", "upper"))
        scale = arb(1) if guess is None or fixed[guess] == 0 else abs(fixed[guess]).min(1)
        scales.append(scale if lower is None or upper is None else scale.min(fixed[upper] - fixed[lower]))
    scales += [arb(1)] * len(speeds)
    for found, stated, row, scale in zip(root, model.point + speeds, jacobian.inv().tolist(), scales, strict=True):
        allowed = 4 * dot([abs(entry) for entry in row], changes) + ROUNDING * scale
        require(abs(found - stated) <= allowed, "the equilibrium is the point, up to rounding")
    root = root[: len(model.variables)]
    require(meets(model, model.inequalities, root, model.nominal), "the equilibrium meets the bounds and constraints")
    return root
