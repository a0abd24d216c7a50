"""A transmitter on a broker."""

import asyncio
import logging
import time
from collections.abc import Callable

from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.received import Received
from protocol.link.tasks import nap
from protocol.topics import Publication
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.spacecraft import Spacecraft

log = logging.getLogger(__name__)


_LISTEN_FIRST_S = 0.3  # for a ground station to say what it has, before anything is sent twice


async def transmit(
    craft: Spacecraft | Transmitter,
    address: BrokerAddress,
    *,
    until: Callable[[], bool],
    wake: asyncio.Event | None = None,
) -> None:
    """Send until `until()` holds. Set `wake` after changing the transmitter from outside.

    A bare transmitter, as in a replay, takes no commands.
    """
    transmitter, wake = _transmitter_of(craft), wake or asyncio.Event()
    commanding = [transmitter.topics.command_history, transmitter.topics.command] if craft is not transmitter else []
    started_s = time.monotonic()
    lingering: set[str] = set()

    def on_message(message: Received) -> None:
        if message.topic in (transmitter.topics.acknowledgement, *commanding):
            craft.hear(message, time.monotonic() - started_s)
            if message.topic != transmitter.topics.command_history:
                wake.set()
        elif message.retained and message.payload:
            lingering.add(message.topic)

    async def session(connection: Connection) -> None:
        optional = [*commanding, *transmitter.foreign_topics()]
        await connection.subscribe([transmitter.topics.acknowledgement], optional=optional)
        await connection.publish(craft.greeting())
        await nap(wake, _LISTEN_FIRST_S)
        await connection.publish(Publication(topic, b"", retain=True) for topic in sorted(lingering))
        lingering.clear()
        said_waiting = False
        while True:
            publications = craft.step(time.monotonic() - started_s)
            if publications is not None:
                await connection.publish(publications)
                await asyncio.sleep(0)
            elif until():
                return
            else:
                if transmitter.finished and not transmitter.has_ground and not said_waiting:
                    log.info("the run has ended; waiting for a ground station")
                    said_waiting = True
                await nap(wake, transmitter.idle_s)

    await stay_connected(
        address,
        name="craft",
        session=session,
        on_message=on_message,
        farewell=lambda: transmitter.status(online=False),
        will=transmitter.last_will,
    )


async def transmit_run(craft: Spacecraft | Transmitter, address: BrokerAddress, *, wait_for_ground: bool) -> None:
    """Send a whole run. A ground station that is listening is always served to the end, `wait_for_ground` or not."""
    transmitter = _transmitter_of(craft)

    def done() -> bool:
        return transmitter.delivered if wait_for_ground else transmitter.finished and not transmitter.is_awaited

    log.info("%s: run %s", transmitter.source.craft, transmitter.source.run)
    await transmit(craft, address, until=done)
    log.info("the run has ended, and the ground has stored all of it" if transmitter.delivered else "the run has ended")


def _transmitter_of(craft: Spacecraft | Transmitter) -> Transmitter:
    return craft.transmitter if isinstance(craft, Spacecraft) else craft
