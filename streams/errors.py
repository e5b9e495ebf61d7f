"""The failures that a person can act on. The command line prints each as one line, with no traceback."""


class InputError(Exception):
    """Wrong usage, config or data. Exit 2."""


class Failure(Exception):
    """Something outside armwatch is not as it must be. Exit 1."""


class NewerFormat(Failure):
    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(f"{what} has format version {found}, and this armwatch reads up to {known}: upgrade armwatch")
