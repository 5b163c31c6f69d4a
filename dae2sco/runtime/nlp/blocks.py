"""Assembles a large NLP from small nonlinear functions, each of which is applied at many places.

The rows are `linear` v + Σ `weights` F(places of v). The derivatives are assembled from those of each F, so
building the NLP costs next to nothing, and evaluating it no more than if it had been written out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from dae2sco.runtime.model.numeric import SX, Array, Numeric, depends, take
from dae2sco.runtime.nlp.ipopt import Ipopt


@dataclass(frozen=True)
class Block:
    """A function from `arguments` and `label` to `outputs`. Place k applies it to v[`places[k]`] and `labels[k]`."""

    arguments: SX
    label: SX
    outputs: SX
    places: NDArray[np.int64]
    labels: Array
    weights: Any  # a sparse `ca.DM` that maps the stacked outputs of all places to the rows


def picker(places: Sequence[int], count: int) -> Any:
    """The sparse matrix that takes these entries from a vector of `count`."""
    return ca.DM(ca.Sparsity.triplet(len(places), count, list(range(len(places))), list(places)), 1.0)


def _diagonal(side_by_side: Any, one: Any, count: int) -> Any:
    return ca.sparsity_cast(side_by_side, ca.kron(ca.Sparsity.diag(count), one.sparsity()))


def block_solver(linear: Any, blocks: Sequence[Block], options: dict[str, Any]) -> Numeric:
    """An IPOPT solver with these `options` for the rows described above. The first row is the cost."""
    count = linear.size2()
    variables, unused = ca.MX.sym("v", count), ca.MX.sym("p", 0)
    cost_weight, multipliers = ca.MX.sym("sigma"), ca.MX.sym("lambda", linear.size1() - 1)
    rows, jacobian, hessian = ca.mtimes(linear, variables), ca.MX(linear), ca.MX(count, count)
    for block in blocks:
        used = np.flatnonzero(depends(block.outputs, block.arguments, by_row=False)).tolist()
        arguments, repeats = take(block.arguments, used), len(block.places)
        pick, labels = picker(block.places[:, used].reshape(-1).tolist(), count), ca.DM(block.labels).T
        at = ca.reshape(ca.mtimes(pick, variables), len(used), repeats)
        prices = ca.SX.sym("prices", block.outputs.numel())
        slopes, bends = ca.jacobian(block.outputs, arguments), ca.hessian(ca.dot(prices, block.outputs), arguments)[0]
        values = ca.Function("values", [arguments, block.label], [block.outputs]).map(repeats)(at, labels)
        rows += ca.mtimes(block.weights, ca.vec(values))
        values = ca.Function("slopes", [arguments, block.label], [slopes]).map(repeats)(at, labels)
        jacobian += ca.mtimes(block.weights, ca.mtimes(_diagonal(values, slopes, repeats), pick))
        pulled = ca.reshape(ca.densify(ca.mtimes(block.weights.T, ca.vertcat(cost_weight, multipliers))), -1, repeats)
        values = ca.Function("bends", [arguments, block.label, prices], [bends]).map(repeats)(at, labels, pulled)
        hessian += ca.mtimes(pick.T, ca.mtimes(_diagonal(values, bends, repeats), pick))
    rows = ca.densify(rows)
    derivatives = {
        "grad_f": ca.Function("grad_f", [variables, unused], [rows[0], ca.densify(jacobian[0, :].T)]),
        "jac_g": ca.Function("jac_g", [variables, unused], [rows[1:], jacobian[1:, :]]),
        "hess_lag": ca.Function("hess_lag", [variables, unused, cost_weight, multipliers], [ca.triu(hessian)]),
    }
    return Ipopt({"x": variables, "f": rows[0], "g": rows[1:]}, derivatives, options)
