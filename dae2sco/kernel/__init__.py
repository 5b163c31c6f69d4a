"""The checker of proofs, and the only code that can say `certified`. It imports only NumPy and searches for nothing.

It takes a model as data, and claims about it from a search or from a proof file. `theorem.py` is the place to start
reading; docs/proofs.md states what is checked.
"""
