"""The demo's record of what it has heard on the topics, and its terminal view of that."""

import asyncio
import contextlib
import math
import sys

from rich.console import Group, RenderableType
from rich.text import Text

from gpb.display.terminal import beside_truth
from gpb.display.units import mission_clock
from gpb.display.words import anomaly_line, contact_line
from protocol.errors import GpbError
from protocol.link.connection import Connection
from protocol.messages import STAGES, Anomaly, CommandHistory, Estimate, GroundStatus, SpacecraftStatus
from protocol.topics import LazyMessage, Received, Topics
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator

_LIVE_ANOMALIES = 4  # the newest; the last view has them all
_OTHER_LINES = 3  # the headline and the table's heading
_BY_IMPORTANCE = ("coherent", "nelder_mead", "interpolation", "snapshot_fit", "phase_difference")  # any other is last


class Watcher:
    def __init__(self, simulator: Simulator, *, echo_json: bool) -> None:
        self._simulator, self._echo_json = simulator, echo_json
        self.topics = Topics(simulator.craft)
        self.spacecraft: SpacecraftStatus | None = None
        self.ground: GroundStatus | None = None
        self._estimates: dict[str, Estimate] = {}  # by topic
        self._anomalies: dict[tuple[int | None, str], Anomaly] = {}

    async def session(self, connection: Connection) -> None:
        rests = ("status/+", "+/estimate/+", "+/anomaly", "command/history")
        await connection.subscribe([self.topics.under(rest) for rest in rests])
        await asyncio.Future()

    def hear(self, received: Received) -> None:
        match message := LazyMessage(received).message:
            case SpacecraftStatus():
                self.spacecraft = message
            case GroundStatus() if received.topic == self.topics.ground_status():
                self.ground = message
            case CommandHistory(run=self._simulator.run):
                self._follow(message)
            case Anomaly(run=self._simulator.run):
                self._anomalies[message.gyro, message.id] = message
            case Estimate(run=self._simulator.run) if message != self._estimates.get(received.topic):  # not a repeat
                self._estimates[received.topic] = message
                if self._echo_json:
                    sys.stdout.write(message.model_dump_json() + "\n")

    def estimates(self) -> list[Estimate]:
        topics = [self.topics.estimate(gyro, stage) for gyro in self._simulator.gyros for stage in STAGES]
        return [self._estimates[topic] for topic in topics if topic in self._estimates]

    def headline(self) -> str:
        if not self.spacecraft or not self.ground:
            return "waiting for the spacecraft and the ground station"
        activity = "GSI, frames" if self.spacecraft.guide_star == "GSI" else "GSV"
        alarms = ", ".join(sorted({alarm.alarm for alarm in self.ground.alarms}))
        clock, link = mission_clock(self.spacecraft.mission_time_s), self.ground
        text = f"{clock}  {activity:11}  {link.received} stored, {link.missing} missing"
        lines = [f"{text}  ALARM {alarms}" if alarms else text, contact_line(self.spacecraft)]
        return "\n".join(filter(None, lines))

    def view(self, *, live: bool, lines: float = math.inf) -> RenderableType:
        """Render the view. Stages are left out to fit `lines`, so that the addresses above it stay on the screen."""
        rows_each = (lines - _OTHER_LINES - self.headline().count("\n") - _LIVE_ANOMALIES) / len(self._simulator.gyros)
        stages = list(dict.fromkeys((*_BY_IMPORTANCE, *STAGES)))[: max(int(min(rows_each, len(STAGES))), 1)]
        estimates = [estimate for estimate in self.estimates() if estimate.stage in stages]
        anomalies = sorted(self._anomalies.values(), key=lambda anomaly: anomaly.latest_s)
        shown = anomalies[-_LIVE_ANOMALIES:] if live else anomalies
        found = [Text(f"G{one.gyro} {anomaly_line(one)}", "dim" if one.withdrawn else "magenta") for one in shown]
        clock_s = self.spacecraft.mission_time_s if self.spacecraft else 0.0
        return Group(Text(self.headline(), "bold"), beside_truth(estimates, self._truth_hz, clock_s, live=live), *found)

    def _follow(self, history: CommandHistory) -> None:
        """Adopt the scenario in the command history, since commands change the truth."""
        if history.scenario not in (None, self._simulator.scenario.settings()):
            with contextlib.suppress(GpbError):
                self._simulator.amend(scenario_from(history.scenario or {}))

    def _truth_hz(self, estimate: Estimate) -> float:
        assert estimate.gyro is not None
        return self._simulator.true_frequency_hz(estimate.gyro, estimate.stage, estimate.time_s)
