"""The service that runs a spacecraft, or a bare transmitter, on an MQTT broker."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import nullcontext

from protocol.link.address import BrokerAddress
from protocol.link.connection import AroundPublish, Connection, stay_connected
from protocol.link.tasks import wait_for_event
from protocol.topics import Publication, Received
from spacecraft_sim.downlink.outcome import report_outcome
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
    around_publish: AroundPublish = nullcontext,
) -> None:
    """Send until `until()` holds. Set `wake` after changing the transmitter from outside.

    A bare transmitter, as in a replay, takes no commands.
    """
    transmitter, wake = _transmitter_of(craft), wake or asyncio.Event()
    commanding = [transmitter.topics.command_history, transmitter.topics.command] if craft is not transmitter else []
    started_s = time.monotonic()
    lingering: set[str] = set()
    is_overwritten = False  # another spacecraft has been on our retained topics

    def on_message(message: Received) -> None:
        nonlocal is_overwritten
        if message.topic == transmitter.topics.spacecraft_status:
            is_overwritten |= transmitter.hear_status(message, time.monotonic() - started_s)
        elif message.topic in (transmitter.topics.acknowledgement, *commanding):
            craft.hear(message, time.monotonic() - started_s)
            if message.topic != transmitter.topics.command_history:
                wake.set()
        elif message.payload:
            lingering.add(message.topic)

    def clearances() -> list[Publication]:
        """Return the empty messages that clear the retained values of another run."""
        topics = sorted(lingering.intersection(transmitter.foreign_topics()))
        lingering.clear()
        return [Publication(topic, b"", retain=True) for topic in topics]

    async def session(connection: Connection) -> None:
        nonlocal is_overwritten
        optional = [*commanding, transmitter.topics.spacecraft_status, *transmitter.foreign_topics()]
        await connection.subscribe([transmitter.topics.acknowledgement], optional=optional)
        await connection.publish(craft.greeting())
        await wait_for_event(wake, _LISTEN_FIRST_S)
        if not transmitter.clash.is_suspected(time.monotonic() - started_s):
            await connection.publish(clearances())
        said_waiting = False
        while True:
            if is_overwritten and not transmitter.clash.is_suspected(time.monotonic() - started_s):
                is_overwritten = False
                await connection.publish([*craft.greeting(), *clearances()])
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
                await wait_for_event(wake, transmitter.idle_s)

    await stay_connected(
        address,
        name="craft",
        session=session,
        on_message=on_message,
        farewell=lambda: transmitter.status(online=False),
        will=transmitter.last_will,
        around_publish=around_publish,
    )


async def transmit_run(craft: Spacecraft | Transmitter, address: BrokerAddress, *, wait_for_ground: bool) -> None:
    """Send a whole run. A ground station that is listening is always served to the end, `wait_for_ground` or not.

    Raise `GpbError` if a station that was heard from is left without packets.
    """
    transmitter = _transmitter_of(craft)

    def done() -> bool:
        return (transmitter.delivered if wait_for_ground else transmitter.finished) and not transmitter.is_awaited

    log.info("%s: run %s", transmitter.source.craft, transmitter.source.run)
    try:
        await transmit(craft, address, until=done)
    except asyncio.CancelledError:
        report_outcome(transmitter)
        raise
    report_outcome(transmitter)


def _transmitter_of(craft: Spacecraft | Transmitter) -> Transmitter:
    return craft.transmitter if isinstance(craft, Spacecraft) else craft
