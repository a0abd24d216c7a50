"""One gyroscope's tracks: those of the history topic, filled in from the station's archive where it serves one."""

from gpb.dashboard.latest import Latest
from gpb.dashboard.past import Past, Point, Question
from protocol import messages as m

_MOST_POINTS = 2000  # about four hours of one gyroscope's stretches, and more than a chart has pixels


class Tracks:
    """One gyroscope's tracks for one request of the page. `zoom_s` is the time range zoomed into, if any."""

    def __init__(
        self, latest: Latest, past: Past, gyro: int, run: str | None, zoom_s: tuple[float, float] | None
    ) -> None:
        self.history, self.zoom_s, self._past = latest.get(latest.topics.history(gyro), m.History, run), zoom_s, past
        stations = latest.every(m.GroundStatus, run).values()
        self._port = next((one.http_port for one in stations if one.http_port and gyro in one.gyros and run), None)
        self._asked: dict[str, object] = {"craft": latest.topics.craft, "run": run, "gyro": gyro}
        self._asked |= {"points": _MOST_POINTS} | ({"from_s": zoom_s[0], "to_s": zoom_s[1]} if zoom_s else {})

    def points(self, series: str, **more: object) -> list[Point]:
        """Return the archive's rows in the zoom, or else those of the whole run."""
        return (
            self._past.points(Question(self._port, series, tuple((self._asked | more).items()))) if self._port else []
        )

    def filled(self, series: str, track: m.Track, **more: object) -> m.Track:
        """Put the archive's rows in place of the track's. The topic's newer ones stay, since the record lags."""
        if not (points := self.points(series, **more)):
            return track
        rows = zip(track.time_s, track.frequency_hz, track.frequency_sigma_hz, track.ok, strict=True)
        kept = [row for row in rows if not points[0].time_s <= row[0] <= points[-1].time_s]
        added = [(one.time_s, one.frequency_hz, one.frequency_sigma_hz, one.quality == "ok") for one in points]
        return m.Track.model_validate(
            dict(zip(m.Track.model_fields, zip(*sorted(kept + added), strict=True), strict=True))
        )

    def filled_in_a_zoom(self, series: str, track: m.Track) -> m.Track:
        """Fill in the track only in a zoom. Otherwise the topic's own points are as many as the chart can show."""
        return self.filled(series, track) if self.zoom_s else track
