"""One model solved at many values of its params: the `points`, the `ledger`, its `locking`, and the `running`."""
