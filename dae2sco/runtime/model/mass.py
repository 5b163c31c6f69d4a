"""Solves M x' = f for x' in floating point, for simulations. The kernel does so again with its errors bounded."""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from dae2sco.runtime.model.numeric import SX, Numeric, opaque_one, stacked, take


def solved_for(mass: SX, force: SX) -> SX:
    """The derivatives M⁻¹ f. An entry of M that may be zero is kept from cancelling against f."""
    if mass.sparsity().is_singular():
        return ca.SX.nan(force.numel())
    if mass.nnz() == force.numel():
        return take(force, mass.sparsity().row()) / (mass.nz[:] * opaque_one(mass.nz[:]))
    if not mass.is_constant():
        return ca.solve(mass * opaque_one(ca.symvar(mass)[0]), force)
    matrix = ca.evalf(mass).full()
    try:
        sizes = np.abs(matrix).max(axis=1, keepdims=True)
        return ca.mtimes(ca.sparsify(ca.DM(np.linalg.inv(matrix / sizes) / sizes.T)), force)
    except np.linalg.LinAlgError:
        return ca.SX.nan(force.numel())


def independent_rows(mass: SX) -> NDArray[np.bool_]:
    """Selects a nonsingular square set of rows, sparsest first. Any such set gives the same equations.

    The rank is tested at arbitrary values of the symbols. If the rows are singular on a path, its proof fails.
    """
    symbols = stacked(ca.symvar(mass))
    matrix = Numeric.of([symbols], [mass.T])(0.6 + 0.3 * np.cos(np.arange(symbols.numel())))[0].reshape(mass.shape)
    matrix = np.where(np.isfinite(matrix), matrix, 1.0)
    matrix /= np.abs(matrix).max(axis=0) + 1e-300
    chosen = np.zeros(len(matrix), dtype=bool)
    order, sizes = np.argsort((matrix != 0).sum(axis=1), kind="stable"), np.abs(matrix).max(axis=1)
    for row in order:
        column = np.abs(matrix[row]).argmax()
        if abs(matrix[row, column]) > 1e-9 * sizes[row]:
            chosen[row], touched = True, matrix[:, column] != 0
            matrix[touched] -= np.outer(matrix[touched, column] / matrix[row, column], matrix[row])
    chosen[order[~chosen[order]][::-1][: mass.size2() - chosen.sum()]] = True  # pads a singular matrix to a square one
    return chosen
