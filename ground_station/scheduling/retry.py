"""When a job that was lost is tried again."""

import math

# The wait doubles, so that a job that is always lost does not keep a worker from the others.
_FIRST_WAIT_S, _LAST_WAIT_S = 2.0, 120.0


class Retry:
    def __init__(self) -> None:
        self._at_s, self._wait_s = -math.inf, _FIRST_WAIT_S

    def is_waiting(self, now_s: float) -> bool:
        return now_s < self._at_s

    def ended(self, now_s: float, *, failed: bool) -> None:
        if failed:
            self._at_s, self._wait_s = now_s + self._wait_s, min(2 * self._wait_s, _LAST_WAIT_S)
        else:
            self._at_s, self._wait_s = -math.inf, _FIRST_WAIT_S
