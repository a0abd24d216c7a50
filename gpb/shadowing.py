"""The check that no module of the user's hides one of our top-level packages, whose names are common ones.

Importing this module makes the check. Each public module does so first, since its own imports would fail obscurely.
"""

import sys
from importlib.machinery import PathFinder
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]


def check_packages() -> None:
    """Raise `ImportError` if another module has one of the names, or would take it in a worker's new process."""
    for name in ("protocol", "ground_station", "spacecraft_sim"):
        on_the_path = PathFinder.find_spec(name)
        for file in (getattr(sys.modules.get(name), "__file__", None), on_the_path and on_the_path.origin):
            if file and Path(file).resolve().parent != _ROOT / name:
                raise ImportError(
                    f"{file} hides gpb-telemetry's own package {name!r}. Rename it, or move it into a package of yours"
                )


check_packages()
