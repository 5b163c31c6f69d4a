"""Nonlinear programs, and their solution by IPOPT."""
