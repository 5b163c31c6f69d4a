"""A second checker of proof files, written from docs/proofs.md in ball arithmetic. It imports nothing of dae2sco.

`proof.check` is the entry. It supports shifts that are relative, algebraic variables, jumps, permanent changes, and
`always` and `finally` constraints. It raises `UnsupportedError` for balls, weights, fences, uncertain values, the
paper's certificates, other shifts, corners, and equations with more than one derivative.
"""
