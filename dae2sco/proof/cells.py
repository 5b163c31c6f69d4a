"""Evaluates exact forms in ball arithmetic, and proves statements on a box by cutting it into cells."""

from collections.abc import Callable, Sequence

from flint import arb, fmpq

from dae2sco.proof.algebra import Algebra, Atom, Form, Monomial
from dae2sco.proof.boxes import branch_and_bound
from dae2sco.proof.functions import RULES
from dae2sco.proof.matrices import Range

Cell = list[arb]  # a box, as a midpoint and a radius for each variable
_Part = tuple[list[Range], Cell, list[float]]  # a cell with its exact ranges and its weighted widths


class Balls:
    """Evaluates forms on a box in ball arithmetic. Where a form may be undefined, its ball is not finite."""

    def __init__(self, algebra: Algebra, forms: Sequence[Form], variables: Sequence[Atom]) -> None:
        self._algebra = algebra
        self._places = {variable: place for place, variable in enumerate(variables)}
        self._steps: list[Callable[[Cell], arb]] = []
        self._known: dict[object, int] = {}
        self._outputs = [self._form(form) for form in forms]
        leaves = frozenset().union(*map(algebra.leaves, forms))
        self.reads = [variable in leaves for variable in variables]

    def __call__(self, cell: Cell) -> list[arb]:
        values = list(cell)
        for step in self._steps:
            values.append(step(values))
        return [values[place] for place in self._outputs]

    def _added(self, key: object, step: Callable[[Cell], arb]) -> int:
        self._known[key] = len(self._places) + len(self._steps)
        self._steps.append(step)
        return self._known[key]

    def _form(self, form: Form) -> int:
        if form in self._known:
            return self._known[form]
        terms = []
        for moving, coefficient in self._gathered(form).items():
            factors = [self._power(*item) for item in moving]
            if len(coefficient) > 1 and moving:
                terms.append((arb(1), [self._form(Form(coefficient)), *factors]))
            else:
                terms += [(arb(n), [*factors, *(self._power(*x) for x in fixed)]) for fixed, n in coefficient.items()]

        def total(values: Cell) -> arb:
            result = arb(0)
            for term, factors in terms:
                product = term
                for place in factors:
                    product = product * values[place]
                result += product
            return result

        return self._added(form, total)

    def _gathered(self, form: Form) -> dict[Monomial, dict[Monomial, fmpq]]:
        """Groups terms by their factors in the deviations, so that coefficients cancel before they multiply."""
        groups: dict[Monomial, dict[Monomial, fmpq]] = {}
        for monomial, number in form.terms.items():
            moving = tuple(
                item for item in monomial if any(x[0] == "var" for x in self._algebra.leaves(Form({(item,): number})))
            )
            groups.setdefault(moving, {})[tuple(item for item in monomial if item not in moving)] = number
        return groups

    def _power(self, number: int, power: int) -> int:
        base = self._atom(self._algebra.atoms[number])
        if power == 1:
            return base
        if (base, power) in self._known:
            return self._known[base, power]
        if power == -1:
            return self._added((base, power), lambda values: 1 / values[base])
        # Uses products, since python-flint's own power is undefined on a ball that holds zero.
        first, second = self._power(number, power // 2), self._power(number, power - power // 2)
        return self._added((base, power), lambda values: values[first] * values[second])

    def _atom(self, atom: Atom) -> int:
        if atom in self._known:
            return self._known[atom]
        match atom:
            case ("pi",):
                return self._added(atom, lambda _: arb.pi())
            case ("group", inner):
                return self._form(inner)
            case ("call", name, _) if name not in (*RULES, "fabs"):
                return self._added(atom, lambda _: arb("nan"))
            case ("call", name, argument):
                place, function = self._form(argument), abs if name == "fabs" else getattr(arb, name)
                return self._added(atom, lambda values: function(values[place]))
            case ("power", base, exponent):
                first, second = self._form(base), self._form(exponent)
                return self._added(atom, lambda values: (values[first].log() * values[second]).exp())
        return self._places[atom]


def spanning(ends: Range) -> arb:
    """A ball that holds a range."""
    return arb((ends[0] + ends[1]) / 2) + arb(0, 1) * arb((ends[1] - ends[0]) / 2)


class Smooth:
    """A form with its gradient, for the mean-value bound f(c) + ∇f(cell)·(cell − c), which is of second order."""

    def __init__(self, algebra: Algebra, form: Form, variables: Sequence[Atom]) -> None:
        self.value = Balls(algebra, [form], variables)
        self._slopes = Balls(algebra, [algebra.derivative(form, variable) for variable in variables], variables)

    def exceeds(self, cell: Cell, bound: arb) -> bool:
        """Whether the form is shown to be defined and above `bound` on all of the cell."""
        (whole,) = self.value(cell)
        if whole > bound or not whole.is_finite():
            return whole.is_finite()
        middle = [ball.mid() for ball in cell]
        (value,) = self.value(middle)
        if not value > bound:
            return False
        for slope, ball, centre in zip(self._slopes(cell), cell, middle, strict=True):
            value += slope * (ball - centre)
        return bool(value > bound)


class Centred:
    """Encloses forms by the mean value theorem in the variables from `first` on, which keeps cancellations."""

    def __init__(self, algebra: Algebra, forms: Sequence[Form], variables: Sequence[Atom], first: int) -> None:
        self.plain = Balls(algebra, forms, variables)
        self._places = [k for k in range(first, len(variables)) if self.plain.reads[k]]
        slopes = [algebra.derivative(form, variables[k]) for k in self._places for form in forms]
        self._slopes = Balls(algebra, slopes, variables)

    def __call__(self, cell: Cell) -> list[arb]:
        whole = self.plain(cell)
        if not self._places or not all(ball.is_finite() for ball in whole):
            return whole
        middle = [ball.mid() if k in self._places else ball for k, ball in enumerate(cell)]
        values, slopes = self.plain(middle), iter(self._slopes(cell))
        for k in self._places:
            values = [value + next(slopes) * (cell[k] - middle[k]) for value in values]
        return [new if new.rad() < old.rad() else old for new, old in zip(values, whole, strict=True)]


def split_weights(subjects: Sequence[Balls], box: Sequence[Range], deviations: int) -> list[float]:
    """Estimates how much it helps to cut the box along each variable. A deviation that occurs gets 1."""
    whole = list(map(spanning, box))
    probe = [ball.mid() + ball.rad() / 3 * (k < deviations) for k, ball in enumerate(whole)]
    weights = [float(k < deviations and any(subject.reads[k] for subject in subjects)) for k in range(len(box))]
    for subject in subjects:
        wide = subject([ball / 2 for ball in whole[:deviations]] + probe[deviations:])
        sizes = [float(abs(ball).upper()) if ball.is_finite() else 0.0 for ball in wide]
        for k in range(deviations, len(box)):
            for ball, size in zip(subject([*probe[:k], whole[k], *probe[k + 1 :]]), sizes, strict=True):
                if ball.rad() > 0:
                    size = size or float(abs(ball.mid()))
                    share = 4 * float(ball.rad()) / size if size and ball.is_finite() else 1.0
                    weights[k] = max(weights[k], min(share, 1.0), 1 / 256)
    return weights


def covers(box: Sequence[Range], weights: Sequence[float], holds: Callable[[Cell], bool], most: int = 8000) -> bool:
    """Whether `holds` is true on every cell of some subdivision of the box, found within `most` tries."""

    def split(part: _Part) -> list[_Part] | None:
        ranges, cell, widths = part
        if holds(cell):
            return []
        if max(widths, default=0.0) < 1e-7:
            return None
        k = widths.index(max(widths))
        (low, high), parts = ranges[k], []
        for half in ((low, (low + high) / 2), ((low + high) / 2, high)):
            part = list(ranges), list(cell), list(widths)
            part[0][k], part[1][k], part[2][k] = half, spanning(half), widths[k] / 2
            parts.append(part)
        return parts

    sizes = [weight * (low < high) for weight, (low, high) in zip(weights, box, strict=True)]
    return branch_and_bound((list(box), list(map(spanning, box)), sizes), split, most)
