"""The three ways in which a check can fail."""


class DamagedError(Exception):
    """The file is not in the format."""


class UnsupportedError(Exception):
    """The proof may be right, but uses a part of the format that this checker leaves out."""


class NotProvedError(Exception):
    """A claim is missing or could not be shown."""


def require(shown: bool, claim: str) -> None:
    """A comparison of balls is true only if it holds for all their members, so doubt counts as failure."""
    if not shown:
        raise NotProvedError(f"could not show that {claim}")


def refuse(present: object, feature: str) -> None:
    if present:
        raise UnsupportedError(f"this checker does not support {feature}")
