"""A compiler for stability-constrained optimization."""
