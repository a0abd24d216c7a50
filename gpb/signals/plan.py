"""Choosing the tone to follow, and the length of its stretches. Frequencies are in cycles a sample."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpb.signals.fit import fit_tone
from gpb.signals.signal import Samples, Signal, averaged, excerpt, scaled
from gpb.signals.spectrum import EDGE_BINS, RESOLVED_BINS, SEARCH_WIDTH, Spectrum, band
from gpb.signals.stretch import FEW_CYCLES, fit_few_cycles
from gpb.signals.strongest import NearZero, strongest_line
from protocol.errors import GpbError
from protocol.instrument import STRETCH_SAMPLES

STRETCH_LIMITS = (64, 1 << 20)  # a spectrum needs bins to judge its noise by, and a fit must stay within memory
_LEAST_SAMPLES = 16  # a few more than a fit of one tone and a trend has unknowns
_HEAD_SAMPLES = 1 << 17  # for the plan; if that finds nothing, it looks at a longest stretch
_RESOLVING_CYCLES = 2000  # for the plan to tell lines apart that are within 0.2% of each other
_SLOW_CYCLES = 16  # a tone with fewer in the head is averaged in blocks, so that the whole signal fits there
_MOST_BLOCK_CYCLES = 0.1  # a longer block would average the tone itself away
_CYCLES_PER_STRETCH = 128  # about what the paper's stretches hold
_USUAL_LIMITS = (512, 1 << 18)  # samples; fewer leave few bins to judge the noise by, and more make each fit slow
_SHORTEST = 64  # samples, for a stretch between sudden changes
_STRONG = 300  # a peak this far above the noise is seen in every stretch
_ALONE = 1e-4  # of the peak's power; what a fit leaves beside a tone that has no close neighbour
_CLEAR_RIVAL = 3e-3  # of the tallest nearby in amplitude; coarse samples make spurs that are smaller
# A rival this many bins away is clear of the tone's lobe. One mirrored with this part of its power is a sideband.
_APART_BINS, _MIRRORED = 5, 0.1
_BEAT = 0.02  # a tone whose size varies by more than this part is two that beat; the mains vary by less
_NOT_BEGUN = 0.2  # of the tone's size: an earlier peak that is smaller than this is another line
_TRIED = 4  # stretches of each length; more would judge it more surely, and take longer


@dataclass(frozen=True)
class Plan:
    length: int
    tone: float | None = None
    rivals: list[float] = field(default_factory=list)
    has_few_cycles: bool = False
    first_sample: int = 0  # where the tone was seen; before that, it may not have begun
    block: int = 1  # samples that are averaged into one, for a very slow tone


class _Trial(NamedTuple):
    length: int
    tone: float
    rivals: list[float]
    resolving_length: float
    is_strong: bool
    first_sample: int
    crowding: float  # what lies beside the tone beyond the noise, over its power
    stretches: int = 1  # of those tried, that had it
    beats: bool = False  # its size changes from stretch to stretch


def choose_tone(signal: Signal, near: float | None, stretch_samples: int | None) -> tuple[Plan, NearZero | None]:
    """Choose the tone nearest `near`, or else the strongest. If there is none, the plan has no tone of its own."""
    count = max(stretch_samples or 0, _HEAD_SAMPLES)
    if near and not stretch_samples:
        count = max(count, int(min(_RESOLVING_CYCLES / abs(near), STRETCH_LIMITS[1])))
    head, is_whole = excerpt(signal.pieces(), 0, count)
    if len(head) < (least := stretch_samples or _LEAST_SAMPLES):
        raise GpbError(f"{len(head)} samples are shorter than one stretch; at least {least} are needed")
    if near and near < 0 and not np.iscomplexobj(head):
        raise GpbError("only I/Q samples have negative frequencies")
    may_go_on = not is_whole and not stretch_samples
    if may_go_on and (slow := _slow_tone(signal, head, near)):
        return slow
    plan, near_zero = _plan_on(signal.pieces, near, head, is_whole)
    if not plan and may_go_on and count < STRETCH_LIMITS[1]:
        plan, near_zero = _plan_on(signal.pieces, near, *excerpt(signal.pieces(), 0, STRETCH_LIMITS[1]))
    return plan or Plan(min(_usual_length(near), len(head)), near), near_zero


def _slow_tone(signal: Signal, head: Samples, near: float | None) -> tuple[Plan, NearZero | None] | None:
    block, sound = math.ceil(signal.length / _HEAD_SAMPLES), scaled(head)
    if sound is None or abs(near or 0) * block >= _MOST_BLOCK_CYCLES:
        return None
    if not (abs(near) * len(head) < _SLOW_CYCLES if near else _is_slow(sound)):
        return None
    coarse, is_all = excerpt(averaged(signal.pieces(), block), 0, _HEAD_SAMPLES)
    plan, near_zero = _plan_on(lambda: [coarse], near and near * block, coarse, is_all)
    is_found = plan and plan.tone and abs(plan.tone) / block * len(head) < _SLOW_CYCLES
    return (replace(plan, block=block), near_zero) if plan and is_found else None


def _plan_on(
    pieces: Callable[[], Iterable[Samples]], near: float | None, head: Samples, is_whole: bool
) -> tuple[Plan | None, NearZero | None]:
    """Plan on the signal's head, or with no `near`, on as many samples from where the strongest line begins."""
    if is_whole and (plan := _plan_for_few_cycles(head, near)):
        return plan, None
    if near:
        return _make_plan(head, near, is_whole=is_whole), None
    line, near_zero = strongest_line(pieces(), count := len(head))
    if not line:
        return None, near_zero
    first, lasting = 0, line.stop_sample - line.first_sample
    if 2 * lasting <= count or (line.first_sample and not is_whole):
        first, is_whole = line.first_sample, False
        head = excerpt(pieces(), first, min(lasting, count))[0]
    plan = _make_plan(head, line.tone, is_whole=is_whole)
    return plan and replace(plan, first_sample=first + plan.first_sample), near_zero


def _usual_length(tone: float | None) -> int:
    if not tone:
        return STRETCH_SAMPLES
    length = 2 ** round(min(math.log2(_CYCLES_PER_STRETCH) - math.log2(abs(tone)), 40))
    return int(min(max(length, _USUAL_LIMITS[0]), _USUAL_LIMITS[1]))


def _is_slow(samples: Samples) -> bool:
    """Say whether the tallest thing in the spectrum has only a few cycles."""
    tallest = int(np.argmax(Spectrum(samples).power))
    return min(tallest, len(samples) - tallest) < FEW_CYCLES + 1


def _plan_for_few_cycles(whole: Samples, near: float | None) -> Plan | None:
    """Return a plan of one stretch, if the whole signal is a few clean cycles."""
    if (filled := scaled(np.where(np.isfinite(whole), whole, 0))) is None:
        return None
    if abs(near) * len(whole) < FEW_CYCLES + 1 if near else _is_slow(filled):
        fit = fit_few_cycles(filled)
        if fit and abs(fit.bins) < FEW_CYCLES + 1 and (not near or abs(fit.bins / (near * len(whole)) - 1) < 0.25):
            return Plan(len(whole), fit.bins / len(whole), has_few_cycles=True)
    return None


def _make_plan(head: Samples, wanted: float, *, is_whole: bool) -> Plan | None:
    """Plan for the tone nearest `wanted`, or return None if there is none."""
    best = _usual_or_longer(head, wanted, is_whole)
    if not best or not best.is_strong:
        best = _shorter(head, wanted, best)
    if not best or (is_whole and abs(best.tone) * len(head) < FEW_CYCLES):
        return None  # with so few cycles it was not clean, and has too few bins below it to be told from drift
    return Plan(best.length, best.tone, best.rivals, first_sample=best.first_sample)


def _shorter(head: Samples, wanted: float, weak: _Trial | None) -> _Trial | None:
    """Look in shorter stretches. Something sudden, such as a step in the level, hides a tone only in its own one."""
    tone, reach = (weak.tone, 1 / weak.length) if weak else (wanted, SEARCH_WIDTH * abs(wanted))
    length, trials = min(_usual_length(wanted), len(head)), []
    while abs(tone) * (length := length // 2) >= RESOLVED_BINS and length >= _SHORTEST:
        if (trial := _try(head, length, tone)) and trial.stretches > 1 and abs(trial.tone - tone) < reach:
            trials.append(trial)
    return next((trial for trial in trials if trial.is_strong), weak or next(iter(trials), None))


def _usual_or_longer(head: Samples, wanted: float, is_whole: bool) -> _Trial | None:
    """Choose the shortest stretch, from the usual one up, in which the tone is strong and stands alone."""
    trials = [trial for length in _lengths(wanted, len(head), is_whole) if (trial := _try(head, length, wanted))]
    if not trials:
        return None
    trials = [trial for trial in trials if not _breaks_up(trial, trials[0])]
    target = _nearest_line([trial for trial in trials if trial.crowding < _ALONE] or trials[:1], wanted)
    same = [trial for trial in trials if abs(trial.tone - target.tone) * trial.length < 1] or [target]
    least = max((trial.resolving_length for trial in same if trial.crowding < _ALONE), default=0)
    strong = [trial for trial in same if trial.is_strong and trial.length >= least] or same[-1:]
    alone = [trial for trial in strong if trial.crowding < _ALONE]
    return alone[0] if alone else min(strong, key=lambda trial: trial.crowding * trial.length)


def _breaks_up(trial: _Trial, shortest: _Trial) -> bool:
    """Say whether this stretch only breaks one wandering tone into weak peaks. Two real lines would beat."""
    is_one_tone = shortest.is_strong and not shortest.beats
    return is_one_tone and not trial.is_strong and abs(trial.tone - shortest.tone) * shortest.length < 1


def _nearest_line(trials: list[_Trial], wanted: float) -> _Trial:
    """Choose the trial nearest `wanted`. A longer one must be a bin nearer, unless the shortest merged two lines."""
    shortest = trials[0]

    def distance(trial: _Trial) -> float:
        parts_two = shortest.beats and trial.is_strong and trial.resolving_length > _APART_BINS / 2 * shortest.length
        return abs(trial.tone - wanted) + (0 if trial is shortest or parts_two else 1 / shortest.length)

    return min(trials, key=distance)


def _resolving_length(spectrum: Spectrum, peak: int, rivals: list[int]) -> float:
    """Return the length that keeps these rivals out of the tone's bins. Mirrored ones are its own modulation."""
    lone = [one for one in rivals if spectrum.around(2 * peak - one, 1).max() < _MIRRORED * spectrum.power[one]]
    return max((_APART_BINS * spectrum.length / abs(one - peak) for one in lone), default=0)


def _lengths(tone: float, available: int, is_whole: bool) -> Iterator[int]:
    """Yield the stretch lengths to try. A file that holds fewer than two stretches is taken as one."""
    length = _usual_length(tone)
    while length * (2 if is_whole else 1) <= available:
        if (0.5 - abs(tone)) * length > 3 * EDGE_BINS:
            yield length
        length *= 2
    if is_whole or length == _usual_length(tone):
        yield available


def _try(head: Samples, length: int, wanted: float) -> _Trial | None:
    """Try one length: the first stretch with the tone gives its frequency, and a few say if it is strong and alone."""
    stretches = head[: len(head) // length * length].reshape(-1, length)
    spread = np.unique(np.linspace(0, len(stretches) - 1, _TRIED).astype(int)).tolist()
    trials, sizes = [], []
    for number in spread:
        if (samples := scaled(unscaled := stretches[number])) is None:
            continue
        spectrum = Spectrum(samples)
        if not (peaks := spectrum.peaks(*band(wanted * length))):
            continue
        peaks = [peak for peak in peaks if spectrum.power[peak] > _CLEAR_RIVAL**2 * spectrum.power[peaks[0]]]
        peak = min(peaks, key=lambda one: abs(spectrum.interpolated(one) - wanted * length))
        fit = fit_tone(samples, spectrum.interpolated(peak), [1], taper=2)
        sizes.append(abs(fit.amplitude) * np.abs(unscaled).max())
        peaks.remove(peak)
        rivals = [spectrum.interpolated(other) / length for other in peaks]
        least = _resolving_length(spectrum, peak, peaks)
        is_strong = spectrum.power[peak] > _STRONG * fit.left.noise(peak)
        crowding = fit.beside / spectrum.power[peak] if fit.beside > 5 * fit.left.noise(peak) else 0.0
        tone = spectrum.interpolated(peak) / length
        trials.append(_Trial(length, tone, rivals, least, is_strong, number * length, crowding))
    if not trials:
        return None
    is_strong = 2 * sum(trial.is_strong for trial in trials) > len(spread)
    crowding = float(np.quantile([trial.crowding for trial in trials], 0.6))
    nearest_size = sizes[int(np.argmin([abs(trial.tone - wanted) for trial in trials]))]
    first = next(trial for trial, size in zip(trials, sizes, strict=True) if size > _NOT_BEGUN * nearest_size)
    beats = min(sizes) < (1 - _BEAT) * max(sizes)
    return first._replace(is_strong=is_strong, crowding=crowding, stretches=len(trials), beats=beats)
