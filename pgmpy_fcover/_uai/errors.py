"""The error that every UAI reader raises."""

from .._limits import Limit


class UAIFormatError(ValueError):
    """A UAI file is malformed, ambiguous or past a stated limit.

    Parameters
    ----------
    path : str
        The file. Kept as the attribute ``path``.
    line : int or None
        The line, counted from 1, or None if the fault is the whole file's. Kept as ``line``.
    problem : str
        What was expected, and what was found.

    Examples
    --------
    >>> print(UAIFormatError("grid.uai", 2, "expected the number of variables, found 'x'."))
    grid.uai, line 2: expected the number of variables, found 'x'.
    """

    def __init__(self, path: str, line: int | None, problem: str) -> None:
        # All three go into ``args``, so that the error survives pickling.
        super().__init__(path, line, problem)
        self.path = path
        self.line = line

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.args[2]}"


def check_limit(limit: Limit, amount: float, subject: str, path: str, line: int | None = None) -> None:
    """Refuse as ``limit.check`` does, with the place in the file."""
    try:
        limit.check(amount, subject)
    except ValueError as error:
        raise UAIFormatError(path, line, str(error)) from None
