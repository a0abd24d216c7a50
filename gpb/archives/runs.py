"""What export and replay share: which run the user means, and naming its damaged rows."""

import sys

from ground_station.archive.database import Archive
from ground_station.archive.rows import RunKey
from protocol.errors import GpbError


def choose_run(archive: Archive, craft: str | None, run: str | None) -> RunKey:
    """The latest run that matches."""
    runs = archive.runs()
    matching = [key for key in runs if craft in (None, key.craft) and run in (None, key.run)]
    held = ", ".join(f"{key.craft} {key.run}" for key in runs) or "nothing"
    if not matching:
        raise GpbError(f"archive {archive.path} has no such run; it holds {held}")
    if len({key.craft for key in matching}) > 1:
        raise GpbError(f"archive {archive.path} holds several spacecraft, so choose with --craft: {held}")
    return matching[-1]


def warn_of_damage(archive: Archive) -> None:
    for damage in archive.take_damage():
        print(f"warning: {damage}; it is left out", file=sys.stderr)
