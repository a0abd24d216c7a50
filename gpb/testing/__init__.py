"""A whole mission inside a test. docs/testing.md is its manual."""

import gpb.shadowing  # noqa: F401
from gpb.testing.mission import Mission
from gpb.testing.sync import SyncMission

__all__ = ["Mission", "SyncMission"]
