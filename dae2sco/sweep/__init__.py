"""One model solved at many values of its params: `points` plans them, `running` solves them, `ledger` stores them."""
