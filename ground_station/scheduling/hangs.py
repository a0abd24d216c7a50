"""Telling a process that has hung from one that is slow. It goes by processor time, so load is no fault."""

from contextlib import suppress

import psutil

# A process that the system calls running may only be starved, so it has this many times as long. It cannot have for
# ever, since on Windows and macOS a blocked process is called running too.
_STARVED_PATIENCE = 8


class HangWatch:
    """The processor time that a process has used since the first look, and for how long it has used none."""

    def __init__(self, pid: int, stall_limit_s: float) -> None:
        self._pid, self._stall_limit_s = pid, stall_limit_s
        self._last_s: float | None = None
        self.used_s = self._stalled_s = 0.0

    def stall(self, elapsed_s: float) -> str | None:
        """Look again after `elapsed_s`, and describe the stall if it is over the limit."""
        with suppress(psutil.NoSuchProcess):  # its owner learns of that by itself
            process = psutil.Process(self._pid)
            # In a Windows environment, the process may be a launcher whose child does the work.
            total_s = sum(sum(one.cpu_times()[:2]) for one in [process, *process.children()])
            new_s = 0.0 if self._last_s is None else total_s - self._last_s
            self._last_s, self.used_s = total_s, self.used_s + new_s
            self._stalled_s = 0.0 if new_s else self._stalled_s + elapsed_s
            limit_s = self._stall_limit_s * (_STARVED_PATIENCE if process.status() == psutil.STATUS_RUNNING else 1)
            if self._stalled_s > limit_s:
                return f"made no progress for {limit_s:g} s"
        return None
