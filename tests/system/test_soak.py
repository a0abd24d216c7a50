"""A small soak. `benchmarks.soak` flies the long one."""

import pytest

from benchmarks.soak import Soak, differences
from tests.support.rig import Rig

DAYS = 1.5
SCENARIO = "[[gyro]]\nnumber = 1\ngamma_min_deg = 5\n"  # a narrow polhode, whose fits are quick
STEP = '[[event]]\nat_hours = 9\nkind = "frequency_step"\nsize = 1e-7\n'


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_kills_of_every_process_leave_the_record_as_it_is_in_a_calm_run(tmp_path):
    (scenario := tmp_path / "scenario.toml").write_text(STEP + SCENARIO)
    runs = []
    for kills in (0, 8):
        (folder := tmp_path / str(kills)).mkdir()
        with Rig(folder) as rig:
            runs.append(Soak(rig, scenario, DAYS).fly(kills))
    calm, killed = runs
    assert (len(killed.kills), len(calm.fits), all(calm.reported.values())) == (4, 23, True)
    assert not any(differences(killed, calm).values()), differences(killed, calm)
