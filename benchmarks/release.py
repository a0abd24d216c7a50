"""The last release's source, to run beside ours in the same environment."""

import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

RELEASE = "c15732a"  # 0.1.0, which chose its whole model again in every fit, and fitted when a core was free
ROOT = Path(__file__).parents[1]


@contextmanager
def release_source():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)
