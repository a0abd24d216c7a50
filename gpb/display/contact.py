"""Contact passes, for people."""

from gpb.display.units import duration
from protocol.messages import SpacecraftStatus


def playback_fraction(spacecraft: SpacecraftStatus) -> float | None:
    """Return how much of the recording this pass has sent, or None if no playback is under way."""
    recorder = spacecraft.recorder
    if not recorder or not spacecraft.in_contact or not recorder.waiting:
        return None
    return recorder.played_back / (recorder.played_back + recorder.waiting)


def contact_line(spacecraft: SpacecraftStatus) -> str | None:
    """Describe the contact and the recorder, unless the scenario has no passes."""
    if not (recorder := spacecraft.recorder):
        return None
    parts = ["in contact" if spacecraft.in_contact else "out of contact"]
    if not spacecraft.in_contact:
        parts.append(f"{recorder.waiting:,} packets recorded")
    elif recorder.waiting:
        parts.append(f"played back {recorder.played_back:,} of {recorder.played_back + recorder.waiting:,}")
    else:
        parts.append("the recorder is empty")
    if spacecraft.next_contact_s is not None:
        parts.append(f"next pass in {duration(spacecraft.next_contact_s - spacecraft.mission_time_s)} of mission time")
    return " · ".join(parts)
