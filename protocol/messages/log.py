"""The recent past, for a subscriber that was not there."""

from protocol.messages.base import FromGround, Run
from protocol.messages.estimates import Anomaly
from protocol.messages.status import Event


class Log(FromGround):
    """One station's latest alarms and anomalies, oldest first."""

    run: Run
    events: list[Event]
    """The last 100."""
    anomalies: list[Anomaly]
    """The last 100, each as it is now known. Those that are withdrawn are among them."""
