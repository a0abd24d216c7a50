"""Choosing the tone to follow in a signal. Frequencies are in cycles a sample."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpb.signals.pieces import averaged, excerpt, scaled
from gpb.signals.plan import Plan, is_slow, make_plan, plan_for_few_cycles, usual_length
from gpb.signals.signal import Samples, Signal
from gpb.signals.strongest import NearZero, strongest_line
from protocol.errors import GpbError

STRETCH_LIMITS = (64, 1 << 20)  # a spectrum needs bins to judge its noise by, and a fit must stay within memory
_LEAST_SAMPLES = 16  # a few more than a fit of one tone and a trend has unknowns
_HEAD_SAMPLES = 1 << 17  # for the plan; if that finds nothing, it looks at a longest stretch
_RESOLVING_CYCLES = 2000  # for the plan to tell lines apart that are within 0.2% of each other
_SLOW_CYCLES = 16  # a tone with fewer in the head is averaged in blocks, so that the whole signal fits there
_MOST_BLOCK_CYCLES = 0.1  # a longer block would average the tone itself away


class Choice(NamedTuple):
    plan: Plan
    near_zero: NearZero | None = None  # if that is stronger than the tone
    block: int = 1  # samples that are averaged into one, for a very slow tone


def choose_tone(signal: Signal, near: float | None, stretch_samples: int | None) -> Choice:
    """Choose the tone nearest `near`, or else the strongest. If there is none, the plan has no tone of its own."""
    count = max(stretch_samples or 0, _HEAD_SAMPLES)
    if near and not stretch_samples:
        count = max(count, int(min(_RESOLVING_CYCLES / abs(near), STRETCH_LIMITS[1])))
    head, is_whole = excerpt(signal.pieces(), 0, count)
    if len(head) < _LEAST_SAMPLES:
        raise GpbError(f"{len(head)} samples are shorter than one stretch; at least {_LEAST_SAMPLES} are needed")
    if near and near < 0 and not np.iscomplexobj(head):
        raise GpbError("only I/Q samples have negative frequencies")
    may_go_on = not is_whole and not stretch_samples
    if may_go_on and (slow := _slow_tone(signal, head, near)):
        return slow
    plan, near_zero = _plan_on(signal.pieces, near, head, is_whole)
    if not plan and may_go_on and count < STRETCH_LIMITS[1]:
        plan, near_zero = _plan_on(signal.pieces, near, *excerpt(signal.pieces(), 0, STRETCH_LIMITS[1]))
    return Choice(plan or Plan(min(usual_length(near), len(head)), near), near_zero)


def _slow_tone(signal: Signal, head: Samples, near: float | None) -> Choice | None:
    block, sound = math.ceil(signal.length / _HEAD_SAMPLES), scaled(head)
    if sound is None or abs(near or 0) * block >= _MOST_BLOCK_CYCLES:
        return None
    if not (abs(near) * len(head) < _SLOW_CYCLES if near else is_slow(sound)):
        return None
    coarse, is_all = excerpt(averaged(signal.pieces(), block), 0, _HEAD_SAMPLES)
    plan, near_zero = _plan_on(lambda: [coarse], near and near * block, coarse, is_all)
    is_found = plan and plan.tone and abs(plan.tone) / block * len(head) < _SLOW_CYCLES
    return Choice(plan, near_zero, block) if plan and is_found else None


def _plan_on(
    pieces: Callable[[], Iterable[Samples]], near: float | None, head: Samples, is_whole: bool
) -> tuple[Plan | None, NearZero | None]:
    """Plan on the signal's head, or with no `near`, on as many samples from where the strongest line begins."""
    if is_whole and (plan := plan_for_few_cycles(head, near)):
        return plan, None
    if near:
        return make_plan(head, near, is_whole=is_whole), None
    line, near_zero = strongest_line(pieces(), count := len(head))
    if not line:
        return None, near_zero
    first, lasting = 0, line.stop_sample - line.first_sample
    if 2 * lasting <= count or (line.first_sample and not is_whole):
        first, is_whole = line.first_sample, False
        head = excerpt(pieces(), first, min(lasting, count))[0]
    plan = make_plan(head, line.tone, is_whole=is_whole)
    return plan and replace(plan, first_sample=first + plan.first_sample), near_zero
