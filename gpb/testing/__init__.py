"""A whole mission inside a test. docs/testing.md is its manual."""

from gpb.testing.mission import Mission

__all__ = ["Mission"]
