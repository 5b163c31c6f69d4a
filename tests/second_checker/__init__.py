"""A second checker of proof files, written from docs/proofs.md in ball arithmetic. It imports nothing of dae2sco.

`proof.check` is the entry. It supports shifts that are relative, algebraic variables, jumps, permanent changes, and
`always` and `finally` constraints. It raises `UnsupportedError` for balls, weights, fences, uncertain values, the
paper's certificates, other shifts, corners, inverse trigonometric functions, limits that read the time, and equations
with more than one derivative. It ignores the exact entries, so it may fail at an equilibrium on a bound of zero.
"""
