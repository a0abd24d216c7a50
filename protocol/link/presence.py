"""How long it takes for a spacecraft to count as silent or gone, and for its data to count as stale."""

from protocol.link.client import KEEPALIVE_S

STALE_AFTER_MISSION_S = 7200  # twice as long as the guide star is ever in view, when no frames are taken
SILENT_AFTER_S = 5.0  # twenty statuses in a row
# A broker sends the last will after 1.5 keepalives, but a restart of the broker loses it. A spacecraft that is alive
# notices a dead connection within two keepalives, and is back a few seconds later.
GONE_AFTER_S = 4.0 * KEEPALIVE_S
