"""Turns the head of a proof into scalar expressions: x' = f, 0 = g, the margins, and each disturbance's stages."""

from dataclasses import dataclass

from flint import arb, fmpq

from .expressions import PI, TIME, ZERO, Expression, Node, Values, build, derivative, leaves, shifted_by, substituted
from .records import rational
from .series import Value
from .verdicts import refuse, require

UNDISTURBED = "(undisturbed)"


@dataclass
class Stage:
    kind: str
    changes: dict[Node, Expression]
    duration: Expression


class Model:
    def __init__(self, head: dict) -> None:
        data = head["model"]
        refuse("module" in head and head["module"], "the paper's certificates")
        refuse(data["dosed"], "dosed states")
        self.sets = data["sets"]
        self.read_quantities(data["quantities"], head)
        self.read_equations(data["equations"], data["solved"])
        self.equalities = self.margins([row for row in data["constraints"] if row["equal"]])
        self.inequalities = self.bounds + self.margins([row for row in data["constraints"] if not row["equal"]])
        self.always, self.finals = self.margins(data["always"]), self.margins(data["finally"])
        self.shifts = {shift["anchor"]: self.direction(shift, data["shifts"]) for shift in data["shifts"]}
        self.disturbances = {
            name: [self.stage(stage, statement, member) for stage in statement["stages"]]
            for statement in data["disturbances"]
            for member, name in enumerate(self.names(statement))
        }
        distinct = len(self.disturbances) == sum(len(self.names(row)) for row in data["disturbances"])
        require(distinct and UNDISTURBED not in self.disturbances, "the disturbances have different names")
        if all(any(s.kind == "after" and s.changes for s in stages) for stages in self.disturbances.values()):
            self.disturbances[UNDISTURBED] = []

    def names(self, statement: dict) -> list[str]:
        name, over = statement["name"], statement["over"]
        return [name] if over is None else [f"{name}[{member}]" for member in self.sets[over]]

    def rows(self, tree: object, count: int = 1) -> list[Expression]:
        """The rows of a tree. A single row is repeated `count` times."""
        match tree:
            case int() | fmpq():
                found = [fmpq(tree)]
            case ["pi" | "time" as name]:
                found = [PI if name == "pi" else TIME]
            case ["table", trees]:
                found = [row for entry in trees for row in self.rows(entry)]
            case ["ref" | "der" | "steady" as kind, name, picked]:
                whole = dict(enumerate(self.known[kind, name]))
                found = [whole[k] for k in (whole if picked is None else picked)]
            case ["sum", terms, owners, size]:
                found = [ZERO] * size
                for owner, term in zip(owners, self.rows(terms, len(owners)), strict=True):
                    found[owner] = build("add", found[owner], term)
            case _:
                name, *trees = tree
                operands = [self.rows(operand) for operand in trees]
                size = next((len(rows) for rows in operands if len(rows) != 1), 1)
                operands = [rows * size if len(rows) == 1 else rows for rows in operands]
                found = [build(name, *row) for row in zip(*operands, strict=True)]
        return found * count if len(found) == 1 else found

    def read_quantities(self, quantities: list[dict], head: dict) -> None:
        self.known: dict[tuple[str, str], list] = {}
        kinds: dict[str, list[Node]] = {kind: [] for kind in ("param", "decision", "state", "algebraic", "input")}
        steady, self.derivatives = {}, {}
        for quantity in (quantity for quantity in quantities if quantity["kind"] not in ("const", "let")):
            refuse(quantity["kind"] == "uncertain", "uncertain values")
            own = self.known["ref", quantity["name"]] = [Node(name) for name in self.names(quantity)]
            kinds[quantity["kind"]] += own
            for kind, table in (("steady", steady), ("der", self.derivatives)):
                table |= {leaf: Node(f"{kind}({leaf.name})") for leaf in own}
                self.known[kind, quantity["name"]] = [table[leaf] for leaf in own]
        for quantity in (quantity for quantity in quantities if quantity["kind"] in ("const", "let")):
            self.known["ref", quantity["name"]] = self.rows(quantity["value"], len(self.names(quantity)))
        self.fields: dict[str, dict] = {"value": {}, "lower": {}, "upper": {}, "guess": {}}
        for quantity in (quantity for quantity in quantities if quantity["kind"] not in ("const", "let", "param")):
            own = self.known["ref", quantity["name"]]
            for field in self.fields.keys() & quantity.keys():
                self.fields[field] |= dict(zip(own, self.rows(quantity[field], len(own)), strict=True))
        self.bounds = [build("sub", leaf, lower) for leaf, lower in self.fields["lower"].items()]
        self.bounds += [build("sub", upper, leaf) for leaf, upper in self.fields["upper"].items()]
        self.nominal = {leaf: self.fields["value"][leaf] for leaf in kinds["input"]}
        self.n, self.variables = len(kinds["state"]), kinds["state"] + kinds["algebraic"]
        self.given = dict(zip(kinds["decision"] + [steady[v] for v in self.variables], head["point"], strict=True))
        self.given |= dict(zip(kinds["param"], head["params"], strict=True))
        self.point = head["point"][len(kinds["decision"]) :]

    def read_equations(self, equations: list[dict], solved: list[int]) -> None:
        self.rates: dict[Node, Expression] = {}
        rows, unknown = self.margins(equations), [self.derivatives[x] for x in self.variables[: self.n]]
        rates = {}
        for row in (rows[k] for k in solved):
            read = leaves(row).intersection(unknown)
            refuse(len(read) != 1, "an equation with several derivatives")
            [rate] = read
            mass = derivative(row, rate)
            require(rate not in leaves(mass), "an equation is linear in its derivative")
            rates[rate] = build("div", build("neg", substituted(row, {rate: ZERO})), mass)
        self.rates = rates
        self.f = [rates[rate] for rate in unknown]
        self.g = [substituted(row, rates) for k, row in enumerate(rows) if k not in solved]
        require(len(rows) == len(self.f + self.g) == len(self.variables), "there is one equation for each variable")
        self.df, self.dg = ([[derivative(row, v) for v in self.variables] for row in part] for part in (self.f, self.g))

    def margins(self, statements: list[dict]) -> list[Expression]:
        found = []
        for statement in statements:
            sides = [self.rows(side, len(self.names(statement))) for side in statement["sides"]]
            for row in zip(*sides, strict=True):
                found += [substituted(build("sub", row[k], row[k - 1]), self.rates) for k in range(1, len(row))]
        return found

    def direction(self, shift: dict, shifts: list[dict]) -> list[arb]:
        """The amount by which a shift moves each variable, once it is shown to change nothing."""
        refuse(not shift["relative"], "a shift that is not relative")
        amounts = {self.variables[k]: rational(a) for k, a in zip(shift["positions"], shift["amounts"], strict=True)}
        for other in shifts:
            at_anchor = amounts.get(self.variables[other["anchor"]], ZERO)
            require(0 <= other["anchor"] < self.n and at_anchor == int(other is shift), "a shift fits the anchors")
        require(not shift["free"] or self.point[shift["anchor"]] == 0, "a free shift's anchor is 0")
        rows = self.f + self.g + self.always + self.finals
        require(not any(shifted_by(row, amounts) for row in rows), "a shift changes no equation and no margin")
        return [arb(amounts.get(variable, ZERO)) for variable in self.variables]

    def stage(self, stage: dict, statement: dict, member: int) -> Stage:
        changes = {}
        for change in stage["changes"]:
            values = self.rows(change["value"], len(change["member"]))
            for owner, position, value in zip(change["member"], change["position"], values, strict=True):
                if owner == member:
                    changes[self.known["ref", change["target"]][position]] = value
        targets = {"during": self.nominal, "after": self.nominal, "jump": self.variables[: self.n]}[stage["kind"]]
        require(all(target in targets for target in changes), "a jump sets states, and other stages set inputs")
        lasts = self.rows(stage["duration"], len(self.names(statement)))[member] if stage["kind"] == "during" else ZERO
        return Stage(stage["kind"], changes, lasts)

    def setting(self, inputs: dict[Node, Expression], time: Value | None = None, given: dict | None = None) -> dict:
        """The values of all leaves but the variables. Without a time, whatever reads the time is refused."""
        known = (given or self.given) | ({} if time is None else {TIME: time})
        return known | dict(zip(inputs, Values(known).of(list(inputs.values())), strict=True))

    def at(self, variables: list[Value], setting: dict) -> Values:
        return Values(setting | dict(zip(self.variables, variables, strict=True)))

    def anchored(self, vector: list[Value]) -> list[Value]:
        """A vector of states, or of all variables, less the shifts that make it 0 at the anchors."""
        return [
            arb(0) if i in self.shifts else entry - sum(vector[a] * shift[i] for a, shift in self.shifts.items())
            for i, entry in enumerate(vector)
        ]
