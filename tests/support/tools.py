"""Outside programs that some tests need."""

import os
import shutil
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def lacking(what):
    """On a developer's machine a missing tool skips its tests. In CI it fails them."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is required in CI")
    pytest.skip(f"{what} is not installed")


def program(*names):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"])
    return next(filter(None, (shutil.which(name, path=path) for name in names)), None) or lacking(names[0])


def node_example(name):
    """Return the folder of an example whose packages `make test-all` has installed."""
    if not (ROOT / "examples" / name / "node_modules").is_dir():
        lacking(f"what examples/{name} needs from npm")
    return ROOT / "examples" / name


def eventually(condition, what, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"waited {timeout_s} s for {what}"
        time.sleep(0.02)
    return result
