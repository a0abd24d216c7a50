"""A whole mission inside a test, with a clock that moves only when told."""

import asyncio
import secrets
import tempfile
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from gpb.commanding import new_command, send_command
from gpb.runtime.file_kinds import SCENARIO
from gpb.runtime.files import check_output
from gpb.runtime.login import broker_address
from gpb.scenarios import scenario_for, write_scenario
from gpb.shadowing import check_packages
from gpb.testing.clock import check_clock, watch_clock
from gpb.testing.listener import Listener
from gpb.testing.matching import check_model, matcher
from gpb.testing.services import OwnBroker, OwnGround
from gpb.testing.subscriber import Subscriber, check_event_loop
from protocol.errors import GpbError
from protocol.instrument import DAY_S, MAX_SAMPLE, SAMPLE_RATE_HZ
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.tasks import cancel, first_of
from protocol.messages import STAGES, CommandResult, Estimate, GroundStatus, Message, SpacecraftStatus, Stage
from protocol.streams import count_packets
from protocol.topics import DEFAULT_CRAFT, Publication, Topics
from spacecraft_sim.clock import MissionClock, RunUntil
from spacecraft_sim.service import transmit
from spacecraft_sim.simulator import Simulator, samples_in
from spacecraft_sim.spacecraft import Spacecraft

M = TypeVar("M", bound=Message)
T = TypeVar("T")

_START_TIMEOUT_S = 30  # also for any other wait on the services that involves no fit; generous, for a busy machine
_TIMEOUT_S_PER_DAY = 120  # every orbit is fitted, so the work grows with the advance
_END_S = MAX_SAMPLE / SAMPLE_RATE_HZ


class Mission:
    """A broker, spacecraft and ground station, for `async with`. The two services run on the test's event loop."""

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
        ground: bool = True,
        start_hours: float = 0,
    ) -> None:
        if not 0 <= 3600 * start_hours < _END_S:
            raise GpbError(f"start_hours must be from 0 to a century, and not {start_hours}")
        # On a shared broker, a name of its own keeps this mission apart from every other.
        self.craft = f"test-{secrets.token_hex(6)}" if broker else DEFAULT_CRAFT
        simulator, start = Simulator(scenario_for(scenario, faults, gyros), seed, self.craft), samples_in(start_hours)
        self.run, self._named_broker, self._has_ground = simulator.run, broker, ground
        self._clock = MissionClock(None, start, start, is_open_ended=True)
        name = None if isinstance(scenario, Mapping) else Path(scenario).name
        self._spacecraft = Spacecraft(simulator, self._clock, scenario_name=name)
        self._listener, self._wake, self._stack = Listener(), asyncio.Event(), AsyncExitStack()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._broker: OwnBroker | None = None
        self._ground: OwnGround | None = None

    async def __aenter__(self) -> Self:
        check_event_loop()
        check_clock()
        check_packages()
        async with AsyncExitStack() as stack:
            stack.enter_context(threadpool_limits(1))
            address = self._address = self._join_a_broker(stack)
            self.host, self.port, self.broker_url = address.host, address.port, str(address)
            self.archive_path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gpb-test-")), "gpb.sqlite")
            subscriber = self._subscriber = Subscriber(Topics(self.craft), self._simulator.gyros, self._listener)
            spacecraft = stack.enter_context(self._spacecraft)
            while not spacecraft.source.catch_up(self._clock.sample):  # so that no timeout counts it
                await asyncio.sleep(0)
            fly = transmit(spacecraft, address, until=lambda: False, wake=self._wake, around_publish=subscriber.pace)
            self._services = asyncio.ensure_future(first_of(subscriber.run(address), fly))
            stack.push_async_callback(cancel, self._services)
            self._clock_watch = asyncio.ensure_future(watch_clock())
            stack.push_async_callback(cancel, self._clock_watch)
            if self._has_ground:
                self._ground = OwnGround(address, self.craft, self.archive_path, subscriber)
                stack.push_async_callback(self._ground.stop)
                self._ground.start()
            awaited = f"the mission to start on {address}"
            await self._wait(SpacecraftStatus, lambda s: s.ground_stations or not self._ground, awaited)
            self._stack, self._loop = stack.pop_all(), asyncio.get_running_loop()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._loop:
            self._check_loop()
        self._loop = None
        await self._stack.aclose()

    @property
    def time_s(self) -> float:
        return self._clock.time_s

    def topic(self, rest: str = "#") -> str:
        """Return the topic `rest` under this mission's `gpb/<craft>/`."""
        return Topics(self.craft).under(rest)

    async def advance(
        self, seconds: float = 0, *, hours: float = 0, fits: bool = True, timeout_s: float | None = None
    ) -> None:
        """Move the clock on exactly. Returns when every packet is stored and, with `fits`, in the published fits.

        If the clock stops inside an outage or between passes, it returns then, with those packets still to come.
        """
        self._check_loop()
        clock = self._clock
        if not 0 <= (step_s := seconds + 3600 * hours) <= _END_S - self.time_s:
            raise GpbError(f"the clock only moves forward, for up to a century, and not by {step_s} s")
        if clock.paused:
            raise GpbError("the spacecraft is paused; send the command 'resume' first")
        timeout_s = _TIMEOUT_S_PER_DAY * max(step_s / DAY_S, 1) if timeout_s is None else timeout_s
        clock.obey(RunUntil(clock.end_sample + round(step_s * SAMPLE_RATE_HZ)))
        self._wake.set()

        def has_stopped(status: SpacecraftStatus) -> bool:  # a `pause` that was waiting brings the end forward
            return status.finished and status.mission_time_s == clock.end_sample / SAMPLE_RATE_HZ

        awaited = f"the mission to reach {clock.end_sample / SAMPLE_RATE_HZ:g} s"
        await self._wait(SpacecraftStatus, has_stopped, awaited, timeout_s)
        await self._catch_up(fits, timeout_s)

    async def command(self, name: str, /, at_s: float | None = None, **args: Any) -> CommandResult:
        """Send a command, and return once it is executed, or accepted if it has `at_s` or waits for a pass.

        A refusal raises `GpbError`.
        """
        self._check_loop()
        order = new_command(self.craft, name, args, at_s=at_s)
        result = await self._await_or_fail(send_command(self._address, order))
        result = await self._wait(CommandResult, lambda r: (r.id, r.state) == (result.id, result.state), "the result")
        await self._drain_messages()
        return result

    async def restart_broker(self) -> None:
        """Kill the broker and start it again. Returns when the mission's own services are back on it."""
        self._check_loop()
        if not self._broker:
            raise GpbError(f"the broker {self.broker_url} is not this mission's own, so it cannot restart it")
        self._broker.restart()
        await self._await_or_fail(self._subscriber.connection_lost.wait())
        await self._drain_messages()

    async def restart_ground(self, *, fits: bool = True, timeout_s: float = 120) -> None:
        """Kill the ground station and start it again on its archive. Returns as `advance` does."""
        self._check_loop()
        if not (ground := self._ground):
            raise GpbError("this mission has no ground station of its own, since ground=False")
        since = self._listener.mark()
        await ground.kill()
        await self._wait(GroundStatus, lambda s: s.last_will, "the ground station to go", since=since)
        ground.start()
        await self._catch_up(fits, timeout_s)

    def wait_for(
        self,
        /,
        model: type[M],
        where: Callable[[M], object] | None = None,
        *,
        timeout_s: float = 10,
        fresh: bool = False,
        **fields: object,
    ) -> Coroutine[Any, Any, M]:
        """Await the newest message of this type so far that has these field values and satisfies `where`, or the next.

        With `fresh`, only messages that come after this call can match, however much later it is awaited.
        """
        self._check_loop()
        matches, awaited = matcher(model, where, fields, self._simulator.gyros)
        return self._wait(model, matches, awaited, timeout_s, self._listener.mark() if fresh else 0)

    def latest(self, /, model: type[M], **fields: object) -> M | None:
        """Return the last message of this type that has these field values, or None if none has come."""
        return self._listener.latest(model, matcher(model, None, fields, self._simulator.gyros)[0])

    def messages(self, model: type[M]) -> list[M]:
        """Return every message of this type so far, oldest first, from the last 100,000 of all types."""
        check_model(model)
        return self._listener.messages(model)

    def truth_hz(self, gyro: int, time_s: float | None = None, stage: Stage = "coherent") -> float:
        """Return the true value of what `stage` measures, now or at `time_s`."""
        if stage not in STAGES:
            raise GpbError(f"no stage {stage!r}")
        return self._simulator.true_frequency_hz(gyro, stage, self.time_s if time_s is None else time_s)

    def error_hz(self, estimate: Estimate) -> float:
        """Return the estimate less the truth at the estimate's own instant."""
        return estimate.frequency_hz - self.truth_hz(estimate.gyro or 0, estimate.time_s, estimate.stage)

    def save_scenario(self, path: str | Path, *, force: bool = False) -> None:
        """Write the scenario with the commands so far in it, which gives the same data from the same seed.

        Raises `GpbError` if `path` holds a file of another kind, unless `force` is true.
        """
        check_output(Path(path), SCENARIO, force=force, force_name="force=True")
        write_scenario(Path(path), self._simulator.scenario.settings(), self._simulator.seed)

    @property
    def _simulator(self) -> Simulator:
        return self._spacecraft.source.simulator

    def _check_loop(self) -> None:
        if not self._loop:
            raise GpbError("the mission is not running; use it inside `async with`")
        if asyncio.get_running_loop() is not self._loop:
            raise GpbError(
                "the mission runs on another event loop than this call. Give the test and the fixture the same"
                " loop_scope, or share a SyncMission"
            )

    def _join_a_broker(self, stack: AsyncExitStack) -> BrokerAddress:
        if self._named_broker:
            address = broker_address(self._named_broker)
            stack.push_async_callback(self._clear_retained, address)
            return address
        self._broker = OwnBroker()
        stack.callback(self._broker.stop)
        self.websocket_url = self._broker.running.websocket_url
        return BrokerAddress.parse(self._broker.running.url)

    async def _catch_up(self, fits: bool, timeout_s: float) -> None:
        """Wait until the link has carried all that it can, and the ground has said all that follows from it."""
        spacecraft, sender = self._spacecraft, self._spacecraft.sender
        has_passes = self._simulator.scenario.contact is not None
        awaited = f"{'the' if self._ground else 'your'} ground station to acknowledge every packet"
        if not self._ground and not spacecraft.has_ground:  # one that has only just connected gets a moment
            await self._wait(SpacecraftStatus, lambda _: True, awaited, timeout_s, self._listener.mark())
        status = await self._next_status()
        while not (self._ground or sender.is_at_rest or sender.in_outage):
            status = await self._wait(
                SpacecraftStatus, lambda _: sender.is_at_rest, awaited, timeout_s, self._listener.mark()
            )
        made = count_packets(sender.made)

        def has_caught_up(ground: GroundStatus) -> object:
            if has_passes:  # it is never `settled` while the recorder holds anything, if only an ephemeris
                return sender.is_at_rest and spacecraft.has_ground and ground.recorded == spacecraft.recorded
            if (ground.received or 0) >= made:
                return ground.settled or ground.failures or not fits or not made
            has_noticed = any(alarm.alarm == "stale_data" for alarm in ground.alarms) or ground.data_age_s is None
            return sender.in_outage and has_noticed

        awaited = f"the ground to store and {'fit' if fits else 'analyse'} {made - spacecraft.recorded} packets"
        await self._ground_catches_up(status, has_caught_up, awaited, timeout_s, fits=fits)

    async def _drain_messages(self) -> None:
        """Wait until all that the spacecraft and the ground have published so far is in `messages`."""
        await self._next_status()
        status = await self._next_status()  # the truth follows the first
        if self._clock.finished:  # or else an advance is under way, and does this at its end
            await self._ground_catches_up(status, lambda _: True, "the ground station", _START_TIMEOUT_S, fits=False)

    async def _next_status(self) -> SpacecraftStatus:
        self._spacecraft.report_at_once(truth=False)
        self._wake.set()
        return await self._wait(SpacecraftStatus, lambda s: s.online, "the spacecraft", since=self._listener.mark())

    async def _ground_catches_up(
        self,
        status: SpacecraftStatus,
        where: Callable[[GroundStatus], object],
        awaited: str,
        timeout_s: float,
        *,
        fits: bool,
    ) -> None:
        if self._ground:
            try:
                async with asyncio.timeout(timeout_s):
                    ground = await self._await_or_fail(self._ground.catch_up(status, where, fits=fits))
            except TimeoutError:
                awaited = f"{awaited} at mission time {self.time_s:g} s"
                raise self._listener.timeout(GroundStatus, awaited, timeout_s) from None
            if fits and (failure := next(iter(ground.failures), None)):
                raise GpbError(f"{failure.stage} failed on gyroscope {failure.gyro}: {failure.cause}")

    async def _wait(
        self,
        model: type[M],
        where: Callable[[M], object],
        awaited: str,
        timeout_s: float = _START_TIMEOUT_S,
        since: int = 0,
    ) -> M:
        awaited = f"{awaited} at mission time {self.time_s:g} s"
        return await self._await_or_fail(self._listener.wait_for(model, where, awaited, timeout_s, since))

    async def _await_or_fail(self, job: Awaitable[T]) -> T:
        """Await a job, but raise the error of a service that fails meanwhile, in place of a timeout."""
        task = asyncio.ensure_future(job)
        services: list[asyncio.Future[Any]] = [self._clock_watch, self._services]
        services += [self._ground.task] if self._ground else []
        try:
            while not task.done():
                # A ground station that is being restarted is cancelled, which is no failure.
                services = [service for service in services if not service.cancelled()]
                await asyncio.wait([task, *services], return_when=asyncio.FIRST_COMPLETED)
                for service in services:
                    if service.done() and not service.cancelled():
                        service.result()
            return task.result()
        finally:
            await cancel(task)

    async def _clear_retained(self, address: BrokerAddress) -> None:
        async def session(connection: Connection) -> None:
            await connection.publish([Publication(topic, b"", retain=True, qos=1) for topic in self._listener.topics])

        with suppress(TimeoutError, GpbError):
            async with asyncio.timeout(3):
                await stay_connected(address, name="tidy", session=session, on_message=lambda _: None)
