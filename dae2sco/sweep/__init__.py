"""One model solved at many values of its params: the `points`, the `ledger` of results, and the `running`."""
