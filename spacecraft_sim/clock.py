"""The mission clock, and how it follows the wall clock."""

from typing import NamedTuple

from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ
from protocol.messages.command_args import Args, Pause, Resume, SetSpeed

STEP_SAMPLES = 300 * SAMPLE_RATE_HZ  # at most 150 packets, and half of what the ground allows past a status
# Each batch of packets has fixed costs at both ends, which at 1000× would take half a core. So a fast clock ticks.
_TICKS_ABOVE_SPEED = 200
_TICK_S = 0.2  # five batches a second, which a display still shows as steady


class RunUntil(NamedTuple):
    """The order that moves the end of an open-ended run."""

    sample: int


class MissionClock:
    """The clock. `obey` is the only way to change how it runs, and `step` the only way in which it runs.

    `speed` is in multiples of real time, or None for as fast as the ground keeps up. An open-ended run only pauses at
    its end, which `RunUntil` may then move on.
    """

    def __init__(
        self, speed: float | None, start_sample: int = 0, end_sample: int | None = None, *, is_open_ended: bool = False
    ) -> None:
        self.sample, self.speed, self.paused, self.is_open_ended = start_sample, speed, False, is_open_ended
        self.end_sample = MAX_SAMPLE if end_sample is None else min(end_sample, MAX_SAMPLE)
        self._origin: tuple[float, int] | None = None  # a wall time, and the sample then

    @property
    def time_s(self) -> float:
        return self.sample / SAMPLE_RATE_HZ

    @property
    def finished(self) -> bool:
        return self.sample >= self.end_sample

    @property
    def final_sample(self) -> int:
        """The sample past which the run can never go."""
        return MAX_SAMPLE if self.is_open_ended else self.end_sample

    @property
    def has_ended(self) -> bool:
        return self.sample >= self.final_sample

    @property
    def tick_s(self) -> float:
        """The wall time between the clock's jumps, or 0 if it runs smoothly."""
        return _TICK_S if (self.speed or 0) > _TICKS_ABOVE_SPEED else 0.0

    def obey(self, order: Args | RunUntil) -> None:
        """Carry out an order, if it is one for the clock."""
        before = (self.speed, self.paused, self.end_sample)
        match order:
            case Pause():
                self.paused, self.end_sample = True, self.sample if self.is_open_ended else self.end_sample
            case Resume():
                self.paused = False
            case SetSpeed(speed=speed):
                self.speed = None if speed == "max" else speed
            case RunUntil(sample):
                self.end_sample = sample
        if (self.speed, self.paused, self.end_sample) != before:
            self.restart_at(self.sample)

    def restart_at(self, sample: int) -> None:
        """Go on from this sample, and do not make up for the wall time that has been lost so far."""
        self.sample, self._origin = sample, None

    def step(self, now_s: float, until_sample: int) -> None:
        """Move toward the sample that is due at this wall time, and not past `until_sample`."""
        limits = (self.due_sample(now_s), self.sample + STEP_SAMPLES, self.end_sample, until_sample)
        self.sample = max(min(limits), self.sample)

    def due_sample(self, now_s: float) -> int:
        if self.paused or self.speed is None:
            return self.sample if self.paused else MAX_SAMPLE
        origin_s, origin_sample = self._origin = self._origin or (now_s, self.sample)
        elapsed_s = (now_s - origin_s) // self.tick_s * self.tick_s if self.tick_s else now_s - origin_s
        return origin_sample + int(min(elapsed_s * self.speed * SAMPLE_RATE_HZ, MAX_SAMPLE))
