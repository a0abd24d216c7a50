"""A whole mission inside a test, with a clock that moves only when told."""

import asyncio
import math
import secrets
import tempfile
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from gpb.broker.embedded import embedded_broker
from gpb.runtime.login import broker_address
from gpb.testing.listener import Listener
from ground_station.analysis.worker import FitWorker
from ground_station.archive.database import Archive
from ground_station.service import serve
from ground_station.station import Station
from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.link.address import BrokerAddress
from protocol.link.client import check_event_loop
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import cancel, first_of
from protocol.messages import STAGES, Estimate, GroundStatus, Message, SpacecraftStatus, Stage
from protocol.topics import DEFAULT_CRAFT, Publication, Topics
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.scenario import load_scenario, scenario_from
from spacecraft_sim.service import transmit
from spacecraft_sim.simulator import Simulator

M = TypeVar("M", bound=Message)
T = TypeVar("T")


class Mission:
    """Use with `async with`. The spacecraft and the ground station run on the test's event loop."""

    host: str
    port: int
    broker_url: str
    websocket_url: str | None = None  # only with the embedded broker
    archive_path: Path

    def __init__(
        self,
        *,
        scenario: str | Path | Mapping[str, Any] = "default",
        seed: int = 0,
        faults: Mapping[str, Any] | None = None,
        gyros: Sequence[int] | None = None,
        broker: str | None = None,
    ) -> None:
        base = scenario_from(dict(scenario)) if isinstance(scenario, Mapping) else load_scenario(scenario)
        if absent := set(gyros or ()) - {gyro.number for gyro in base.gyro}:
            raise GpbError(f"the scenario has no gyroscope {min(absent)}")
        settings = base.model_dump()
        settings["faults"] |= faults or {}
        settings["gyro"] = [gyro for gyro in settings["gyro"] if gyros is None or gyro["number"] in gyros]
        settings["event"] = [e for e in settings["event"] if gyros is None or e["gyro"] in (None, *gyros)]
        # On a shared broker, a name of its own keeps this mission apart from every other.
        self.craft = f"test-{secrets.token_hex(6)}" if broker else DEFAULT_CRAFT
        self._simulator, self._broker = Simulator(scenario_from(settings), seed, self.craft), broker
        self.run = self._simulator.run
        radio = Radio(self._simulator.scenario.faults, seed)
        self._transmitter = Transmitter(SimulatedSource(self._simulator), radio, speed=None, end_sample=0)
        self._transmitter.may_go_on = True
        self._listener, self._wake, self._stack = Listener(), asyncio.Event(), AsyncExitStack()

    async def __aenter__(self) -> Self:
        check_event_loop()
        async with AsyncExitStack() as stack:
            worker = stack.enter_context(FitWorker())
            stack.enter_context(threadpool_limits(1))
            address = self._address(stack)
            self.host, self.port, self.broker_url = address.host, address.port, str(address)
            self.archive_path = (
                Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gpb-test-"))) / "gpb.sqlite"
            )
            station = Station(stack.enter_context(Archive(self.archive_path, writable=True)), self.craft)
            if self._broker:
                stack.push_async_callback(self._clear_retained, address)
            self._services = asyncio.ensure_future(
                first_of(
                    stay_connected(address, name="test", session=self._listen, on_message=self._listener.hear),
                    serve([station], address, worker),
                    transmit(self._transmitter, address, until=lambda: False, wake=self._wake),
                )
            )
            stack.push_async_callback(cancel, self._services)
            await self._wait(SpacecraftStatus, lambda s: s.ground_stations, f"the mission to start on {address}", 20)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    @property
    def time_s(self) -> float:
        return self._transmitter.clock_sample / SAMPLE_RATE_HZ

    def topic(self, rest: str = "#") -> str:
        """`rest` under this mission's `gpb/<craft>/`."""
        return Topics(self.craft).under(rest)

    async def advance(self, seconds: float = 0, *, hours: float = 0, fits: bool = True, timeout_s: float = 120) -> None:
        """Move the clock on exactly. Returns when every packet is stored and, with `fits`, in the published fits.

        If the clock stops inside an outage, it returns then, with the outage's packets still missing.
        """
        if not 0 <= (step_s := seconds + 3600 * hours) < math.inf:
            raise GpbError(f"the clock only moves forward, and not by {step_s} s")
        transmitter = self._transmitter
        end = transmitter.end_sample = transmitter.end_sample + round(step_s * SAMPLE_RATE_HZ)
        self._wake.set()
        end_s, awaited = end / SAMPLE_RATE_HZ, f"the mission to reach {end / SAMPLE_RATE_HZ:g} s"
        await self._wait(SpacecraftStatus, lambda s: s.finished and s.mission_time_s == end_s, awaited, timeout_s)
        made = len(self._simulator.gyros) * (
            self._simulator.count("frame", end) + self._simulator.count("snapshot", end)
        )
        if made and not transmitter.in_outage:

            def caught_up(status: GroundStatus) -> bool:
                return status.received >= made and (status.settled if fits else not status.unanalysed)

            awaited = f"the ground to store and {'fit' if fits else 'analyse'} {made} packets"
            await self._wait(GroundStatus, caught_up, awaited, timeout_s)

    async def wait_for(
        self, model: type[M], where: Callable[[M], object] | None = None, *, timeout_s: float = 10, **fields: object
    ) -> M:
        """The newest message of this type so far that has these field values and satisfies `where`, or the next."""
        if unknown := fields.keys() - model.model_fields.keys():
            raise GpbError(f"{model.__name__} has no field {min(unknown)!r}")

        def matches(message: M) -> object:
            return all(getattr(message, name) == value for name, value in fields.items()) and (
                not where or where(message)
            )

        terms = [f"{name}={value!r}" for name, value in fields.items()]
        if where:
            terms.append("where=…")
        return await self._wait(model, matches, f"{model.__name__}({', '.join(terms)})", timeout_s)

    def messages(self, model: type[M]) -> list[M]:
        """Every message of this type so far, oldest first, from the last 100,000 of all types."""
        return self._listener.messages(model)

    def truth_hz(self, gyro: int, time_s: float | None = None, stage: Stage = "coherent") -> float:
        """The true value of what `stage` measures, now or at `time_s`."""
        if stage not in STAGES:
            raise GpbError(f"no stage {stage!r}")
        return self._simulator.true_frequency_hz(gyro, stage, self.time_s if time_s is None else time_s)

    def error_hz(self, estimate: Estimate) -> float:
        """The estimate less the truth, at its own instant."""
        return estimate.frequency_hz - self.truth_hz(estimate.gyro or 0, estimate.time_s, estimate.stage)

    def _address(self, stack: AsyncExitStack) -> BrokerAddress:
        if not self._broker:
            broker = stack.enter_context(embedded_broker())
            self.websocket_url = broker.websocket_url
            return BrokerAddress.parse(broker.url)
        return broker_address(self._broker)

    async def _listen(self, connection: Connection) -> None:
        rests = ["status/+", "truth/+", "ephemeris/+", "event", *(f"gyro{gyro}/#" for gyro in self._simulator.gyros)]
        await connection.subscribe([self.topic(rest) for rest in rests])
        await asyncio.Future()

    async def _wait(self, model: type[M], where: Callable[[M], object], awaited: str, timeout_s: float) -> M:
        return await self._unless_broken(
            self._listener.wait_for(model, where, f"{awaited} at mission time {self.time_s:g} s", timeout_s)
        )

    async def _unless_broken(self, job: Awaitable[T]) -> T:
        """A service that has failed says why, in place of a timeout."""
        task = asyncio.ensure_future(job)
        try:
            await asyncio.wait([task, self._services], return_when=asyncio.FIRST_COMPLETED)
            if self._services.done():
                self._services.result()
            return task.result()
        finally:
            await cancel(task)

    async def _clear_retained(self, address: BrokerAddress) -> None:
        async def session(connection: Connection) -> None:
            await connection.publish(Publication(topic, b"", retain=True, qos=1) for topic in self._listener.topics)

        with suppress(TimeoutError, GpbError):
            async with asyncio.timeout(3):
                await stay_connected(address, name="tidy", session=session, on_message=lambda _: None)
