"""A model on the installed runtime, with its proved certificate or the reason why it has none."""

from collections.abc import Callable
from dataclasses import replace

from dae2sco.backends.draft import draft
from dae2sco.compiler import analyse, certify
from dae2sco.errors import UncertifiedError
from dae2sco.language.model import Model
from dae2sco.options import Options
from dae2sco.problem import Problem
from dae2sco.proof.conserved import gain_of
from dae2sco.runtime.model.arguments import param_vector
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.regions.basins import Basins
from dae2sco.runtime.results import Solution
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.scales import observed_scale


class Prepared:
    """`problem` is None where no certificate was found, and `refusal` then has the status and the cause.

    If a `problem` is passed in, no certificate is searched for.
    """

    def __init__(
        self,
        model: Model,
        options: Options,
        report: Callable[[str], None] = lambda _: None,
        problem: Problem | None = None,
    ) -> None:
        self.model, self.options, self.report = model, options, report
        self.problem = problem
        self.refusal: Solution | None = None
        report("analysing the equations")
        system = problem.system if problem else analyse(model)
        self.gains = {gain_of(record) for record in system.conserved}
        try:
            self.problem = problem or certify(system, options, report)
        except UncertifiedError as error:
            self.refusal = Solution(error.status, str(error), options.method)
        method = self.problem.certificate.method if self.problem else options.method
        self._solver = draft(system, replace(options, method=method))
        self._solver.attach(report=report)
        self.functions, self.plant = self._solver.functions, self._solver.functions.plant
        self.params = param_vector(self.plant, {})
        self.basins = self.functions.basins(self.problem.record["certificate"]) if self.problem else None

    @property
    def unproved(self) -> str:
        """Why nothing can be certified; empty where there is a certificate."""
        if not self.problem:
            assert self.refusal
            return self.refusal.message.partition("\n")[0]
        if not self.problem.certificate.proves:
            return f"the method {self.problem.certificate.method} has no certificate"
        return "hull facets are a relaxation, and prove nothing" if self.options.facets == "hull" else ""

    def optimum(self) -> Solution:
        """What `solve` answers."""
        return self.refusal or self._solver.solve({}, basins=self.basins)

    def plain(self) -> Array | None:
        """The optimum without the disturbances, if there is one."""
        try:
            return self.functions.plain(self.params)
        except UnsolvedError:
            return None

    def instance(self, basins: Basins, point: Array) -> Instance:
        """The problem at the default params, with variables scaled as a solve would scale them at `point`."""
        self.functions.steady.scale = None
        instance = Instance(self.functions, basins, self.params, self._solver.monitor)
        scale = observed_scale(instance, point)
        return instance if scale is None else instance.rescaled(scale)
