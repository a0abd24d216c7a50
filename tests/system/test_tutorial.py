"""docs/tutorial.md, as it is written, with a demo that is not on the usual port."""

import csv
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.support.rig import Rig, accepts, finish, quiet_port
from tests.support.tools import ROOT, eventually


@pytest.mark.slow
def test_the_tutorial_finds_its_step(tmp_path):
    text = (ROOT / "docs" / "tutorial.md").read_text()
    demo, follow, inject, export = (shlex.split(block) for block in re.findall(r"```sh\n(.*?)```", text, re.S))
    (script,) = re.findall(r"```python\n(.*?)```", text, re.S)
    with Rig(tmp_path) as rig:
        (tmp_path / "follow.py").write_text(script)
        settings = {"GPB_MQTT_PORT": str(rig.port), "GPB_DASHBOARD_PORT": str(quiet_port()), "GPB_BROKER": rig.url}
        settings["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

        def run(command):
            return rig.run(command, cwd=tmp_path, env=settings)

        def printed(pattern):
            return [float(number) for number in re.findall(pattern, follower.log.read_text())]

        run(demo)
        eventually(lambda: accepts(rig.port), "the broker")
        follower = run(follow)
        eventually(lambda: max(printed(r"(\S+) h: "), default=0) > 4, "four hours of fits", 200)
        finish(command := run(inject))
        eventually(lambda: printed(r"Found a frequency_step of (\S+)"), "the step", 300)
        finish(run(export))

    fits = re.findall(r".* Hz", follower.log.read_text())
    assert len(set(fits)) == len(fits)
    (row,) = csv.DictReader((tmp_path / "anomalies.csv").read_text().splitlines())
    assert (row["gyro"], row["kind"]) == ("1", "frequency_step")
    assert float(row["earliest_s"]) <= float(command.log.read_text().split()[-2]) <= float(row["latest_s"])
    assert abs(float(row["size"]) - 5e-8) < 5 * float(row["size_sigma"])
