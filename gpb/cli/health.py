"""Health checks that look for data, not merely for a process."""

import asyncio
import http.client

from gpb.runtime.network import LOOPBACK
from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.messages import GroundStatus, MessageError, SpacecraftStatus
from protocol.topics import Received, Topics


async def check(service: str, address: BrokerAddress, craft: str, port: int, timeout_s: float) -> None:
    """Check that data are flowing through a service, and raise `GpbError` with what is wrong if not."""
    if service == "dashboard":
        _check_page(port, timeout_s)
    elif service in ("spacecraft", "ground"):
        await _check_status(service, address, Topics(craft), timeout_s)
    else:
        raise GpbError(f"no service {service!r}; choose spacecraft, ground or dashboard")


def _check_page(port: int, timeout_s: float) -> None:
    connection = http.client.HTTPConnection(LOOPBACK, port, timeout=timeout_s)
    try:
        connection.request("GET", "/health")
        response = connection.getresponse()
        if response.status != http.client.OK:
            raise GpbError(f"the dashboard says: {response.read(200).decode(errors='replace')}")
    except (OSError, http.client.HTTPException) as error:
        raise GpbError(f"no dashboard on port {port}: {error}") from None
    finally:
        connection.close()


def _complaint(service: str, payload: bytes) -> str | None:
    if service == "spacecraft":
        spacecraft = SpacecraftStatus.from_bytes(payload)
        if not spacecraft.online:
            return "it is offline"
        return None if spacecraft.sent or not spacecraft.in_contact else "it has sent nothing"
    ground = GroundStatus.from_bytes(payload)
    alarms = [alarm.detail for alarm in ground.alarms if alarm.alarm in ("stale_data", "archive", "clash")]
    if not ground.online:
        return "it is offline"
    if ground.http_failure:
        return ground.http_failure
    if ground.data_age_s is None and ground.in_contact is not False:  # between passes, none is expected
        return "it has stored nothing new"
    return next(iter(alarms), None)


async def _check_status(service: str, address: BrokerAddress, topics: Topics, timeout_s: float) -> None:
    complaint: str | None = f"no status came from {address}"
    healthy = asyncio.Event()

    def on_message(message: Received) -> None:
        nonlocal complaint
        if not message.retained:  # a retained status may be a dead service's
            try:
                complaint = _complaint(service, message.payload)
            except MessageError as error:
                complaint = str(error)
            if complaint is None:
                healthy.set()

    async def session(connection: Connection) -> None:
        await connection.subscribe([topics.spacecraft_status if service == "spacecraft" else topics.ground_status()])
        await healthy.wait()

    try:
        async with asyncio.timeout(timeout_s):
            await stay_connected(address, name="health", session=session, on_message=on_message)
    except TimeoutError:
        raise GpbError(f"the {service} is not healthy: {complaint}") from None
