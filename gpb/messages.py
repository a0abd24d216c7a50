"""The message classes and `parse`, re-exported from `protocol` as public API."""

import gpb.shadowing  # noqa: F401
from protocol.messages import *  # noqa: F403
from protocol.topics import parse as parse
