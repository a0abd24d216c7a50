"""Running the first three stages on a user's own signal, and reporting what they find."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace

from gpb.analysis.request import Request, print_as_they_come, print_last
from gpb.display.progress import progress_bar
from gpb.report import figures as report
from gpb.report.tracks import Tracks
from gpb.signals.signal import Signal
from gpb.signals.tracker import Point, ToneTracker
from protocol.errors import GpbError
from protocol.messages import Estimate


def analyze_signal(request: Request, signal: Signal) -> None:
    rate_hz = request.rate_hz or signal.rate_hz
    if rate_hz is None:
        raise GpbError("the file does not state its sample rate; give --rate")
    notes = list(signal.notes)
    if signal.rate_hz and abs(rate_hz / signal.rate_hz - 1) > 1e-6:
        notes.append(f"using --rate {rate_hz:g} Hz, though the file says {signal.rate_hz:g} Hz")
    if request.rate_hz:
        signal = replace(signal, rate_sigma=0)
    tracker, tracks = ToneTracker(rate_hz, request.near_hz, request.stretch_samples), Tracks()
    with progress_bar("analysing") as progress:
        latest = print_as_they_come(request, _tone_estimates(tracker, tracker.track(signal, progress)), tracks)
    print_last(request, latest)
    for note in notes + tracker.notes():
        print(f"note: {note}", file=sys.stderr)
    if request.report:
        assert tracker.first_stretch is not None
        report.write_signal_report(
            request.report,
            request.path.name,
            tracker.first_stretch,
            rate_hz / tracker.block,
            tracks,
            latest,
            notes + tracker.notes(),
        )


def _tone_estimates(tracker: ToneTracker, points: Iterable[Point]) -> Iterator[Estimate]:
    run = None
    for point in points:
        assert tracker.first_stretch is not None
        # Named by the samples, so that the same signal in another format is the same run.
        run = run or hashlib.sha256(tracker.first_stretch.tobytes()).hexdigest()[:16]
        yield Estimate(
            craft="signal",
            run=run,
            gyro=None,
            stage=point.stage,
            time_s=point.time_s,
            time_utc=None,
            frequency_hz=point.frequency_hz,
            frequency_sigma_hz=point.sigma_hz,
            quality="provisional" if point.reason else "ok",
            reason=point.reason,
        )
