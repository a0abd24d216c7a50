"""The errors that a user can cause and mend."""

from pydantic import ValidationError


class GpbError(Exception):
    """A bad option, file or setting. The message is one line and names the cause."""


def first_problem(error: ValidationError) -> str:
    """Return one line that says where the first of pydantic's errors is, and what it is."""
    problem = error.errors()[0]
    place = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"]).lstrip(".")
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        cause = "no such setting"
    elif isinstance(problem["input"], str | int | float):
        cause += f" (got {problem['input']!r:.40})"
    return f"{place}: {cause}" if place else cause
