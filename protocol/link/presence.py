"""How long a spacecraft may send nothing before it counts as silent, and as gone. Both ends use these limits."""

from protocol.link.client import KEEPALIVE_S

SILENT_AFTER_S = 5.0  # twenty statuses in a row
# A broker sends the last will after 1.5 keepalives, but a restart of the broker loses it. A spacecraft that is alive
# notices a dead connection within two keepalives, and is back a few seconds later.
GONE_AFTER_S = 4.0 * KEEPALIVE_S
