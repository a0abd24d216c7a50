"""A user's own scenarios: the one that a test's settings describe, and a commanded run's as a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from gpb.runtime.files import replacing
from protocol.errors import GpbError
from spacecraft_sim.scenario import Scenario, load_scenario, scenario_from


def scenario_for(
    scenario: str | Path | Mapping[str, Any], faults: Mapping[str, Any] | None, gyros: Sequence[int] | None
) -> Scenario:
    base = scenario_from(dict(scenario)) if isinstance(scenario, Mapping) else load_scenario(scenario)
    if absent := set(gyros or ()) - {gyro.number for gyro in base.gyro}:
        raise GpbError(f"the scenario has no gyroscope {min(absent)}")
    if not isinstance(faults or {}, Mapping):
        raise GpbError(f'faults must name its settings, as {{"loss": 0.1}} does, and not be {faults!r:.60}')
    settings = base.model_dump()
    settings["faults"] |= faults or {}
    settings["gyro"] = [gyro for gyro in settings["gyro"] if gyros is None or gyro["number"] in gyros]
    settings["event"] = [e for e in settings["event"] if gyros is None or e["gyro"] in (None, *gyros)]
    return scenario_from(settings)


def write_scenario(path: Path, settings: dict[str, Any], seed: int) -> None:
    checked = scenario_from(settings, "the run's scenario")
    text = f"# Fly it with --seed {seed}.\n" + tomli_w.dumps({"format": checked.format} | checked.settings())
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
