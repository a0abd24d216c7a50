"""`gpb bridge`, and a real Yamcs on the shipped configuration."""

import socket
from datetime import datetime

import pytest

from gpb.broker.bridge import MAX_BUFFER_BYTES
from protocol.instrument import COUNTS_PER_VOLT, EPOCH
from protocol.packets import decode, encode
from tests.support.checks import simulated
from tests.support.rig import finish, gpb, quiet_port
from tests.support.tools import eventually
from tests.support.yamcs import Yamcs


def start_bridge(rig):
    bridge = rig.start("bridge", "--port", port := quiet_port())
    eventually(lambda: "forwarding" in bridge.log.read_text(), "the bridge")
    return bridge, port


def next_packet(stream):
    header = stream.read(6)
    return header + stream.read(int.from_bytes(header[4:]) + 1)


def test_a_slow_client_misses_whole_packets_and_holds_up_no_other(embedded_rig):
    (bridge, port), tap = start_bridge(embedded_rig), embedded_rig.tap("none")
    recording = simulated(hours=0.02)[1]
    frame, snapshot = encode(recording.frames[0]), encode(recording.snapshots[0])
    with (
        socket.create_connection(("127.0.0.1", port), 30).makefile("rb") as slow,
        socket.create_connection(("127.0.0.1", port), 30).makefile("rb") as quick,
    ):
        eventually(lambda: bridge.log.read_text().count("has connected") == 2, "both clients")
        tap.publish("downlink/gyro1/frame", frame[:-1])
        for _ in range(count := 3 * MAX_BUFFER_BYTES // len(snapshot)):
            tap.publish("downlink/gyro1/snapshot", snapshot)
            assert next_packet(quick) == snapshot
        assert "misses packets" in bridge.log.read_text()
        kept = MAX_BUFFER_BYTES // len(snapshot)
        assert all(next_packet(slow) == snapshot for _ in range(kept))
        tap.publish("downlink/gyro1/frame", frame)
        while (packet := next_packet(slow)) == snapshot:
            kept += 1
        assert packet == frame
        assert f"it missed {count - kept} packets" in bridge.log.read_text()
    bridge.terminate()
    finish(bridge)


@pytest.mark.slow
def test_yamcs_reads_the_same_values_from_a_live_spacecraft(embedded_rig):
    rig, (bridge, port) = embedded_rig, start_bridge(embedded_rig)
    yamcs = Yamcs(rig, port, gpb("spec", "xtce").stdout)
    get, value = yamcs.get, yamcs.value
    eventually(lambda: "has connected" in bridge.log.read_text(), "Yamcs to connect")
    tap = rig.tap("gpb/gpb1/downlink/#")
    finish(rig.spacecraft(rig.scenario("[readout]\nroll_period_s = 77.5"), 0.1, wait=False))
    sent = [decode(packet) for packets in tap.payloads.values() for packet in packets]
    frame, snapshot = (max((p for p in sent if p.kind == k), key=lambda p: p.index) for k in ("frame", "snapshot"))
    newest = max(frame, snapshot, key=lambda packet: packet.start_sample)
    eventually(lambda: value("START_SAMPLE").get("uint64Value") == str(newest.start_sample), "the last packet")

    assert int(get("links/gpb/bridge")["dataInCount"]) == len(sent) > 40
    assert value("ROLL_RATE_HZ")["doubleValue"] == 1 / 77.5
    assert [value(f"BIN_{k}")["uint32Value"] for k in range(19)] == frame.bins.tolist()
    assert [value(f"IMAG_{k}_V")["floatValue"] for k in range(19)] == pytest.approx(frame.values.imag, rel=1e-6)
    assert value("COUNT_4095")["sint32Value"] == snapshot.counts[-1]
    volts = [value(f"Calibrated/VOLTS_{k}")["doubleValue"] for k in range(0, 4096, 195)]
    assert volts == pytest.approx(snapshot.counts[::195] / COUNTS_PER_VOLT, rel=1e-12)
    since = datetime.fromisoformat(value("Calibrated/TIME")["stringValue"]) - EPOCH
    assert since.total_seconds() == pytest.approx(newest.start_sample / 2200, abs=2e-3)
    assert get("mdb/gpb/parameters/GPB/REAL_1_V")["type"]["unitSet"] == [{"unit": "V"}]
