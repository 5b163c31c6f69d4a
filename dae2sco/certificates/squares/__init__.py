"""Polynomial Lyapunov functions by sums of squares: what the methods `sos` and `level` share.

lifting       the recast system, in the certificate's coordinates and quantities
enclosures    a polynomial for each auxiliary, and the inclusion that follows
monomials     polynomials as vectors
aims          what the set should hold, as a cost
conditions    the conditions on V, as one semidefinite program
alternation   improves V, its multiplier and the polytope in turn
family        fits a proof to each operating point that the tuner tries
"""
