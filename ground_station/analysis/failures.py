"""A stage's run ends as done or as failed, and a failure touches no other stage."""

import traceback
from typing import NamedTuple


class Failure(NamedTuple):
    cause: str  # one line, for users
    trace: str = ""  # for the log

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        first_line = str(error).partition("\n")[0]
        return cls(f"{type(error).__name__}: {first_line:.200}", "".join(traceback.format_exception(error)))
