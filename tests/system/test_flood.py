"""A short version of the flood in `benchmarks.fuzz`."""

import pytest

from benchmarks.fuzz import fuzz


@pytest.mark.slow
def test_mutated_messages_stop_nothing_and_spoil_nothing(embedded_rig):
    sent, _ = fuzz(embedded_rig, count=3000, seed=2)  # it checks the processes, the archive and the estimates
    assert min(sent.values()) > 400
