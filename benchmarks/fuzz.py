"""A live run on loopback under a flood of mutated messages. Nothing may die or stall, and the run must stay whole.

python -m benchmarks.fuzz [--broker embedded|mosquitto] [--count 100000] [--seed 1] [--keep FOLDER]

With --keep, the archive and the logs stay in that folder, which must be new.
"""

import argparse
import json
import random
import tempfile
import time
import urllib.request
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.packets import PacketError, decode
from protocol.streams import Stream
from tests.support.checks import assert_undisturbed, simulated
from tests.support.console import start_dashboard
from tests.support.rig import BROKERS, Rig
from tests.support.tools import eventually

_PER_SECOND, _BATCH = 400, 40
_SPEED = 200
_PACKETS = ("downlink/gyro1/frame", "downlink/gyro1/snapshot")
_HEARD = (*_PACKETS, "status/spacecraft", "status/ground", "uplink/ack")
_NASTY = (None, True, False, 0, -1, 2**53, 2**64, 1e308, -1e308, 1e-320, "", "x" * 300, "\0<b>#/+", [], [[]], {})
_PAST_S = 0.5
_COMMANDS = (
    {"name": "resume"},
    {"name": "inject", "args": {"kind": "frequency_step", "size": 1e-6, "gyro": 1}, "at_s": _PAST_S},
    {"name": "outage", "args": {"hours": 1}, "at_s": _PAST_S},
    {"name": "set_faults", "args": {"loss": 0.5}, "at_s": _PAST_S},
    {"name": "set_speed", "args": {"speed": 1}, "at_s": _PAST_S},
)


def with_other_bytes(payload, chance):
    place, changed = chance.randrange(min(len(payload), chance.choice([64, len(payload)]))), bytearray(payload)
    match chance.randrange(4):
        case 0:
            changed[place] ^= 1 << chance.randrange(8)
        case 1:
            del changed[place:]
        case 2:
            changed[place : place + 4] = chance.randbytes(4)
        case _:
            changed[place:place] = chance.randbytes(chance.randrange(1, 50))
    return bytes(changed)


def with_another_value(value, chance):
    """One place in a JSON value is dropped, or made nasty, or changed to something that may well be valid."""
    if isinstance(value, dict | list) and value and chance.random() < 0.97:
        copy, key = value.copy(), chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
        if chance.random() < 0.1:
            del copy[key]
        else:
            copy[key] = with_another_value(value[key], chance)
        return copy
    if chance.random() < 0.5:
        return chance.choice(_NASTY)
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return value * chance.choice([0, 2, 1000]) + chance.choice([-1, 1])
    return chance.randbytes(len(value) // 2 if isinstance(value, str) else 8).hex()


def mutated_packet(payload, chance):
    """Half get a right CRC. Those keep their index, since a sound packet under a new one is a forgery, and wins."""
    changed = with_other_bytes(payload, chance)
    sealed = changed[:-4] + zlib.crc32(changed[:-4]).to_bytes(4)
    with suppress(PacketError):
        if decode(sealed).index != decode(payload).index:
            return changed
    return chance.choice([changed, sealed])


def mutated_json(payload, chance):
    if chance.random() < 0.3:
        return with_other_bytes(payload, chance)
    return json.dumps(with_another_value(json.loads(payload), chance)).encode()


def mutated_command(chance):
    """One that is sound is simply a command. So all but `resume` keep a time that has passed, or are not JSON."""
    honest = chance.choice(_COMMANDS) | {"id": chance.randbytes(8).hex()}
    changed = mutated_json(json.dumps(honest).encode(), chance)
    with suppress(ValueError):
        if "at_s" in honest and isinstance(fields := json.loads(changed), dict) and fields.get("at_s") != _PAST_S:
            return mutated_command(chance)
    return changed


def flood(rig, count, seed):
    """Each mutant is made from the newest honest message on its topic. Yields how many have gone to each."""
    chance, sent, ours, honest = random.Random(seed), Counter(), set(), {}
    tap = rig.tap("none")

    def keep_if_honest(_client, _data, message):
        if message.payload and hash(message.payload) not in ours:
            honest[message.topic.removeprefix("gpb/gpb1/")] = message.payload

    tap.client.on_message = keep_if_honest
    tap.client.subscribe([(f"gpb/gpb1/{topic}", 0) for topic in _HEARD])
    eventually(lambda: len(honest) == len(_HEARD), "one honest message of each kind")
    for number in range(count):
        topic = chance.choice([*_HEARD, "command"])
        mutate = mutated_packet if topic in _PACKETS else mutated_json
        payload = mutated_command(chance) if topic == "command" else mutate(honest[topic], chance)
        ours.add(hash(payload))
        sent[topic] += 1
        tap.client.publish(f"gpb/gpb1/{topic}", payload)
        if number % _BATCH == 0:
            time.sleep(_BATCH / _PER_SECOND)
            yield sent


def fuzz(rig, count, seed):
    """Returns the counts by topic, and the part of the flood's mission time that was archived by its end."""
    hours = round((1.2 * count / _PER_SECOND + 3) * _SPEED / 3600, 3)
    scenario, (dashboard, port) = rig.scenario(), start_dashboard(rig)
    ground, spacecraft = rig.ground(), rig.spacecraft(scenario, hours, speed=_SPEED)
    opener, began_s = urllib.request.build_opener(urllib.request.ProxyHandler({})), None
    for sent in flood(rig, count, seed):
        began_s = began_s or time.monotonic()
        for process in (ground, spacecraft, dashboard):
            assert not process.poll(), process.log.read_text()
        if sent.total() % (10 * _BATCH) == 1:
            opener.open(f"http://127.0.0.1:{port}/view?page=overview", timeout=30).close()
    due_s = min((time.monotonic() - began_s) * _SPEED, hours * 3600)
    simulator, recording = simulated(scenario, 0, 1, hours)
    due = sum(frame.start_sample < due_s * SAMPLE_RATE_HZ for frame in recording.frames)
    with Archive(rig.archive) as archive:
        held = len(archive.indices(RunKey("gpb1", simulator.run), Stream(1, "frame")))
    # A mutant acknowledgement under another name is a station that then falls silent, which the spacecraft reports.
    if spacecraft.wait(200):
        last_line = spacecraft.log.read_text().splitlines()[-1]
        assert "fell silent" in last_line, last_line
        assert rig.tap().until("status/ground")["station"] not in last_line, last_line
    assert_undisturbed(rig, scenario, hours)
    for process in (ground, spacecraft, dashboard):
        assert "Traceback" not in process.log.read_text(), process.log.read_text()
    return sent, min(held / due, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", choices=BROKERS, default="embedded")
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if options.keep:
        try:
            options.keep.mkdir(parents=True)
        except OSError as error:
            parser.error(f"cannot make the folder {options.keep}: {error.strerror}")
    with tempfile.TemporaryDirectory() as scratch, Rig(options.keep or Path(scratch), options.broker) as rig:
        rig.start_broker()
        sent, kept_up = fuzz(rig, options.count, options.seed)
    print(f"{options.broker}: {sent.total()} mutants, {dict(sent)}")
    print(f"{kept_up:.1%} of the frames due were archived when the flood ended; the archive and the estimates match")


if __name__ == "__main__":
    main()
