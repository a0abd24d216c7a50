"""Which silent servers are replaced. The servers are stand-ins that fall silent in different ways."""

import asyncio
import sys

import pytest

from gpb.api import HEARTBEAT, companion

BEAT = f"print({HEARTBEAT!r}, flush=True)"
WORK = "while time.process_time() < 1: pass"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("silence", "ending"),
    [("time.sleep(60)", "has hung"), ("while True: pass", "has hung"), (WORK, "has ended")],
    ids=["blocked", "spinning", "busy"],
)
def test_only_a_server_that_will_not_come_back_is_ended(monkeypatch, silence, ending):
    limits_s = {"_INTERVAL_S": 0.02, "_SILENCE_LIMIT_S": 0.2, "_STALL_LIMIT_S": 0.4, "_PROCESSOR_LIMIT_S": 1.2}
    for name, seconds in limits_s.items():
        monkeypatch.setattr(companion, name, seconds)
    command, failures = [sys.executable, "-c", f"import time\n{BEAT}\n{silence}"], []
    assert asyncio.run(companion._run_server(command, [], failures.append)) == ending
    assert "does not answer" in failures
