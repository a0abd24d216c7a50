"""A station's present state in one value, which its metrics are made from."""

from protocol.messages import Estimate, GroundStatus, Model, Spin


class Summary(Model):
    status: GroundStatus
    spins: list[Spin]
    """The newest of each gyroscope."""
    estimates: list[Estimate]
    """The newest of each gyroscope and stage."""
    anomaly_counts: dict[int, int]
    fit_backlog_s: float
    """The mission time that the fits could take and have not, on the gyroscope that is furthest behind."""
