"""The error of a numerical library that cannot work at all."""


class BreakdownError(Exception):
    """A solver is missing or has crashed. This says nothing about the model, so the search does not go on."""

    def __init__(self, solver: str, cause: object) -> None:
        super().__init__(solver, cause)

    def __str__(self) -> str:
        solver, cause = self.args
        words = " ".join(str(cause).split()) or type(cause).__name__
        return f"the solver {solver} did not run, which says nothing about the model: {words[:300]}"
