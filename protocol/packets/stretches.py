"""What a packet holds: one stretch of samples, raw or as 19 bins of its FFT."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from protocol.errors import GpbError
from protocol.instrument import FULL_SCALE_V, STRETCH_SAMPLES, Window

MAX_BIN_VALUE = FULL_SCALE_V * STRETCH_SAMPLES  # the FFT of a stretch that stays at full scale
MAX_ROLL_RATE_HZ = 1.0  # a limit check only: the flight's roll was 13 mHz
_HANN_FLAG = 1


class PacketError(GpbError):
    """The bytes are not a packet that we can trust."""


class Header(TypedDict):
    """The fields of `Stretch`, for building either kind of packet."""

    run: str
    gyro: int
    index: int
    start_sample: int
    roll_rad: float
    roll_rate_hz: float
    clock_wander_s: float
    clipped_samples: int


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Stretch:
    """What both kinds of packet say about their 4096 samples."""

    run: str
    gyro: int
    index: int  # counts this gyroscope's packets of this kind from 0, and does not wrap
    start_sample: int
    roll_rad: float = 0.0  # at the first sample
    roll_rate_hz: float = 0.0
    clock_wander_s: float = 0.0  # the clock's stated rms error
    clipped_samples: int = 0

    @property
    def flags(self) -> int:
        """The header's FLAGS byte, which each kind of packet uses in its own way."""
        return 0

    @classmethod
    def from_wire(cls, flags: int, **fields: Any) -> Self:
        """Build a packet from its decoded fields. Raise `PacketError` for values that the instrument cannot make."""
        return cls(**fields)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Frame(Stretch):
    kind: ClassVar[Literal["frame"]] = "frame"
    window: Window
    bins: NDArray[np.uint16]
    values: NDArray[np.complex64]

    @property
    def flags(self) -> int:
        return _HANN_FLAG if self.window == "hann" else 0

    @classmethod
    def from_wire(cls, flags: int, **fields: Any) -> Self:
        check_frame(fields["bins"].tolist(), fields["values"])
        return cls(window="hann" if flags & _HANN_FLAG else "none", **fields)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Snapshot(Stretch):
    kind: ClassVar[Literal["snapshot"]] = "snapshot"
    counts: NDArray[np.int16]


Packet: TypeAlias = Frame | Snapshot


def check_frame(bins: list[int], values: NDArray[np.complex64]) -> None:
    """Raise `PacketError` for bins or values that no FFT of the converter's output could have given."""
    if not all(abs(part) <= MAX_BIN_VALUE for part in values.view(np.float32).tolist()):
        raise PacketError("a frame value is NaN, infinite or beyond the converter's range")
    centres = bins[2::3]
    if (
        bins != [0, *(centre + step for centre in centres for step in (-1, 0, 1))]
        or not 2 <= min(centres) <= max(centres) <= STRETCH_SAMPLES // 2 - 2
    ):
        raise PacketError("frame bins are not bin 0 and six runs of three")
