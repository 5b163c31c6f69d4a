"""IPOPT (Wächter and Biegler, 2006), with no output and no options but those given here."""

from typing import Any

import casadi as ca

from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.model.numeric import Array, Numeric

_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "error_on_fail": False,
}
_IPOPT_OPTIONS = {
    "option_file_name": "",  # otherwise it would read an ipopt.opt in the working directory
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-10,
    "acceptable_constr_viol_tol": 1e-9,
    "bound_relax_factor": 0.0,
    "max_iter": 500,
    "nlp_scaling_method": "none",
    "mu_strategy": "adaptive",
    "min_refinement_steps": 0,
}
_CRASHES = (
    "Insufficient_Memory",
    "Internal_Error",
    "Invalid_Option",
    "NonIpopt_Exception_Thrown",
    "Unrecoverable_Exception",
)


class Ipopt(Numeric):
    """A solver that raises `BreakdownError` if IPOPT is missing or crashes. `stats` says whether it converged."""

    def __init__(self, problem: dict[str, Any], derivatives: dict[str, Any], options: dict[str, Any]) -> None:
        try:
            function = ca.nlpsol("nlp", "ipopt", problem, _QUIET | derivatives | {"ipopt": _IPOPT_OPTIONS | options})
        except RuntimeError as error:
            raise BreakdownError("IPOPT", str(error).strip().rpartition("\n")[2]) from error
        super().__init__(function)

    def __call__(self, *arguments: Array | float) -> list[Array]:
        try:
            results = super().__call__(*arguments)
        except ArithmeticError as error:
            raise BreakdownError("IPOPT", str(error).strip().rpartition("\n")[2]) from error
        if (status := self.stats()["return_status"]) in _CRASHES:
            raise BreakdownError("IPOPT", status)
        return results
