"""Every JSON payload. Readers ignore fields that they do not know, so fields can be added."""

from protocol.messages.base import *  # noqa: F403
from protocol.messages.commands import *  # noqa: F403
from protocol.messages.delivery import *  # noqa: F403
from protocol.messages.estimates import *  # noqa: F403
from protocol.messages.status import *  # noqa: F403
from protocol.messages.telemetry import *  # noqa: F403
