"""A commanded run as a scenario file."""

from pathlib import Path
from typing import Any

import tomli_w

from gpb.runtime.files import replacing
from spacecraft_sim.scenario import scenario_from


def write_scenario(path: Path, settings: dict[str, Any], seed: int) -> None:
    checked = scenario_from(settings, "the run's scenario")
    text = f"# Fly it with --seed {seed}.\n" + tomli_w.dumps({"format": checked.format} | checked.settings())
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
