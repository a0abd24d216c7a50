"""The polhode ephemeris, which stands in for the paper's separate polhode analysis."""

from typing import ClassVar, Literal

from pydantic import Field

from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages.base import Gyro, Message, Model, Run, TimeS


class Polhode(Model):
    """The polhode motion at one instant, from an analysis outside this chain."""

    time_s: TimeS
    frequency_hz: float = Field(gt=0, lt=0.1)
    frequency_sigma_hz: float = Field(ge=0, lt=0.1)
    frequency_rate_hz_per_s: float = Field(0.0, gt=-1e-6, lt=1e-6)
    phase_cycles: float = Field(gt=-1e9, lt=1e9)
    q2: float = Field(ge=0, lt=1)
    gamma_min_rad: float = Field(ge=0, lt=1.57)
    gamma_min_rate_rad_per_s: float = Field(0.0, gt=-1e-3, lt=1e-3)


class Ephemeris(Polhode, Message):
    """The polhode ephemeris with its stated error. Numbered, acknowledged and resent like a packet."""

    kind: ClassVar[Literal["ephemeris"]] = "ephemeris"
    run: Run
    gyro: Gyro
    index: int = Field(ge=0, lt=2**32)

    @property
    def start_sample(self) -> int:
        return round(self.time_s * SAMPLE_RATE_HZ)
