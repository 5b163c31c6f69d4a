"""Measures dae2sco beside its peers. `python -m benchmarks --help` says how."""
