"""The service that runs a spacecraft or a replay on an MQTT broker, from the check of its name to its outcome."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress

from protocol.craft_name import Objections
from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.connection import AroundPublish, Connection, stay_connected
from protocol.link.tasks import wait_for_event
from protocol.messages import MessageError, SpacecraftStatus
from protocol.messages.status import GONE_AFTER_S
from protocol.topics import Publication, Received
from spacecraft_sim.downlink.transmitter import Transmitter

log = logging.getLogger(__name__)

# For another spacecraft's status, which comes four times a second, and then for a station to say what it has.
_LISTEN_FIRST_S = 0.3
_MOST_NAMED = 3  # stations, so that the error stays a line


async def require_free_name(transmitter: Transmitter, address: BrokerAddress) -> None:
    """Raise `GpbError` if a live spacecraft has this craft name. It uses a connection with no last will."""
    objections = Objections()

    def on_message(message: Received) -> None:
        with suppress(MessageError):
            status = SpacecraftStatus.from_bytes(message.payload)
            objections.hear_before_starting(status, time.monotonic(), is_retained=message.retained)

    def is_undecided() -> bool:
        return bool(objections.live(time.monotonic(), GONE_AFTER_S)) and not objections.are_certain

    async def session(connection: Connection) -> None:
        nonlocal objections
        objections = Objections()  # a restarted broker may have forgotten the other spacecraft
        await connection.subscribe([], optional=[transmitter.topics.spacecraft_status])
        await asyncio.sleep(_LISTEN_FIRST_S)
        if is_undecided():
            log.info("a spacecraft of this name is silent; waiting up to %g s to see whether it has gone", GONE_AFTER_S)
        while is_undecided():
            await asyncio.sleep(_LISTEN_FIRST_S)
        if objections.are_certain:
            # The farewell shows the clash to the ground. It is not retained, so the other's status stays.
            await connection.publish([transmitter.status(online=False)._replace(retain=False)])
            raise transmitter.name_taken()

    await stay_connected(address, name="listen", session=session, on_message=on_message)


async def transmit(
    transmitter: Transmitter,
    address: BrokerAddress,
    *,
    until: Callable[[], bool],
    wake: asyncio.Event | None = None,
    around_publish: AroundPublish = nullcontext,
) -> None:
    """Send until `until()` holds. Set `wake` after changing the transmitter from outside."""
    wake, started_s = wake or asyncio.Event(), time.monotonic()
    lingering: set[str] = set()
    is_overwritten = False  # another spacecraft has been on our retained topics

    def on_message(message: Received) -> None:
        nonlocal is_overwritten
        if message.topic == transmitter.topics.spacecraft_status:
            is_overwritten |= transmitter.hear_status(message, time.monotonic() - started_s)
        elif message.topic in transmitter.uplink_topics:
            transmitter.hear(message, time.monotonic() - started_s)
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
        acknowledgements, *commanding = transmitter.uplink_topics
        optional = [*commanding, transmitter.topics.spacecraft_status, *transmitter.foreign_topics()]
        await connection.subscribe([acknowledgements], optional=optional)
        await connection.publish(transmitter.greeting())
        await wait_for_event(wake, _LISTEN_FIRST_S)
        if not transmitter.is_contested(time.monotonic() - started_s):
            await connection.publish(clearances())
        said_waiting = False
        while True:
            if is_overwritten and not transmitter.is_contested(time.monotonic() - started_s):
                is_overwritten = False
                await connection.publish([*transmitter.greeting(), *clearances()])
            publications = transmitter.step(time.monotonic() - started_s)
            if publications is not None:
                await connection.publish(publications)
                await asyncio.sleep(0)
            elif until():
                return
            else:
                if transmitter.clock.finished and not transmitter.has_ground and not said_waiting:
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


async def transmit_run(transmitter: Transmitter, address: BrokerAddress, *, wait_for_ground: bool) -> None:
    """Send a whole run. A ground station that is listening is always served to the end, `wait_for_ground` or not.

    Raise `GpbError` if a station that was heard from is left without packets.
    """

    def done() -> bool:
        return (transmitter.delivered if wait_for_ground else transmitter.clock.finished) and not transmitter.is_awaited

    log.info("%s: run %s", transmitter.source.craft, transmitter.source.run)
    try:
        await transmit(transmitter, address, until=done)
    except asyncio.CancelledError:
        report_outcome(transmitter)
        raise
    report_outcome(transmitter)


def report_outcome(transmitter: Transmitter) -> None:
    """Log how the run has ended. Raise `GpbError` if a station that was heard from is left without packets.

    A stop in mid-run, as by Ctrl-C, finds some packets on their way to a sound station. That is only a warning.
    """
    delivery = transmitter.delivery
    shortfalls = delivery.shortfalls()
    if transmitter.recorded:
        log.warning("stopped with %d packets in the recorder; to deliver them, run it again", transmitter.recorded)
    if shortfalls:
        causes = "; ".join(map(str, shortfalls[:_MOST_NAMED]))
        if len(shortfalls) > _MOST_NAMED:
            causes += f"; {len(shortfalls) - _MOST_NAMED} more stations lack packets"
        remedy = "run this command again with --wait-for-ground"
        if transmitter.clock.finished or any(shortfall.fault for shortfall in shortfalls):
            raise GpbError(f"{causes}. Once the station is running and can store, {remedy}")
        log.warning("stopped in mid-run: %s. To deliver them, %s", causes, remedy)
    elif unserved := delivery.unserved_gyros:
        whose = "this run" if unserved == transmitter.source.gyros else f"gyroscope {', '.join(map(str, unserved))}"
        log.warning(
            "no ground station has stored anything of %s; to keep it, start `gpb ground` and use --wait-for-ground",
            whose,
        )
    elif transmitter.clock.finished and not transmitter.recorded:
        log.info("the run has ended, and the ground has stored all of it")
