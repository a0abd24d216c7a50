"""How the mission clock follows the wall clock."""

from protocol.instrument import MAX_SAMPLE, SAMPLE_RATE_HZ

# Each batch of packets has fixed costs at both ends, which at 1000× would take half a core. So a fast clock ticks.
_TICKS_ABOVE_SPEED = 200
_TICK_S = 0.2  # five batches a second, which a display still shows as steady


class Pace:
    """The clock's pace. `speed` is in multiples of real time, or None for as fast as the ground keeps up."""

    def __init__(self, speed: float | None) -> None:
        self.speed, self.paused = speed, False
        self._origin: tuple[float, int, float] | None = None  # a wall time, and the clock and the speed then

    @property
    def tick_s(self) -> float:
        """The wall time between the clock's jumps, or 0 if it runs smoothly."""
        return _TICK_S if (self.speed or 0) > _TICKS_ABOVE_SPEED else 0.0

    def start_over(self) -> None:
        """Measure the pace afresh from the next call, so that the clock does not make up for lost time."""
        self._origin = None

    def due_sample(self, now_s: float, clock_sample: int) -> int:
        """Return the sample that the mission clock should have reached at this wall time."""
        if self.paused or self.speed is None:
            self.start_over()
            return clock_sample if self.paused else MAX_SAMPLE
        if not self._origin or self._origin[2] != self.speed:
            self._origin = (now_s, clock_sample, self.speed)
        origin_s, origin_sample, speed = self._origin
        elapsed_s = (now_s - origin_s) // self.tick_s * self.tick_s if self.tick_s else now_s - origin_s
        return origin_sample + int(min(elapsed_s * speed * SAMPLE_RATE_HZ, MAX_SAMPLE))
