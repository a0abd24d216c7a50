"""A real file system that a test can fill: a tmpfs that only one process's mount namespace has."""

import errno
import subprocess
from pathlib import Path

import pytest

from tests.support.tools import lacking, program

MOUNT = 'mount -t tmpfs -o size=16m small "$TMPDIR" && exec "$@"'


class SmallDisk:
    """Runs `command` with its temporary folder on the small disk."""

    def __init__(self, rig, command):
        (folder := rig.folder / "small").mkdir()
        inside = [program("unshare"), "--map-root-user", "--mount", "sh", "-c", MOUNT, "sh"]
        environment = {"TMPDIR": str(folder), "PATH": "/usr/bin:/bin"}
        if subprocess.run([*inside, "true"], env=environment).returncode:
            lacking("a kernel that allows private mounts")
        self.process = rig.run([*inside, *command], env=environment)
        self._filler = Path(f"/proc/{self.process.pid}/root{folder}/filler")

    def fill(self):
        """Take all the room there is. Call it only once the command runs."""
        with self._filler.open("ab", buffering=0) as filler, pytest.raises(OSError, match=f"Errno {errno.ENOSPC}"):
            all(filler.write(bytes(1 << 20)) for _ in range(20))

    def fill_for_good(self):
        """Also keep the room that the command's own files take, which deleting them would give back."""
        for number, path in enumerate([path for path in self._filler.parent.rglob("*") if path.is_file()]):
            self._filler.with_name(f"link{number}").hardlink_to(path)
        self.fill()

    def clear(self):
        self._filler.unlink()
