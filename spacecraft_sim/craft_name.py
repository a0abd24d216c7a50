"""The check that the craft name is free, so that a second spacecraft never writes over a live one's topics."""

import asyncio
import contextlib
import logging

from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import wait_for_event
from protocol.messages import MessageError, SpacecraftStatus
from protocol.messages.status import GONE_AFTER_S
from protocol.topics import Received
from spacecraft_sim.downlink.clash import name_taken
from spacecraft_sim.downlink.transmitter import Transmitter

log = logging.getLogger(__name__)

_LISTEN_S = 0.3  # for the retained status, or else a live one: they come four times a second


async def require_free_name(transmitter: Transmitter, address: BrokerAddress) -> None:
    """Raise `GpbError` if a live spacecraft has this craft name. It uses a connection with no last will."""
    holder: SpacecraftStatus | None = None
    is_live, decided = False, asyncio.Event()

    def on_message(message: Received) -> None:
        nonlocal holder, is_live
        with contextlib.suppress(MessageError):
            status = SpacecraftStatus.from_bytes(message.payload)
            if status.online and message.retained:  # it may be a dead spacecraft's
                holder = status
            elif status.online or (holder and holder.is_same_spacecraft(status)):
                holder, is_live = None, status.online
                decided.set()

    async def session(connection: Connection) -> None:
        nonlocal holder
        holder = None  # a restarted broker may have forgotten it
        await connection.subscribe([], optional=[transmitter.topics.spacecraft_status])
        await wait_for_event(decided, _LISTEN_S)
        if holder and not is_live:
            log.info("a spacecraft of this name is silent; waiting up to %g s to see whether it has gone", GONE_AFTER_S)
            await wait_for_event(decided, GONE_AFTER_S)
        if is_live:
            # The farewell shows the clash to the ground. It is not retained, so the other's status stays.
            await connection.publish([transmitter.status(online=False)._replace(retain=False)])
            raise name_taken(transmitter.source.craft, is_replay=transmitter.is_replay)

    await stay_connected(address, name="listen", session=session, on_message=on_message)
