"""The page's summary of one spacecraft at one instant. Nothing is shown as good unless it is known to be."""

from contextlib import suppress

from pydantic import ValidationError

from gpb.dashboard.entries import command_entry, event_kinds, log_entries
from gpb.dashboard.latest import Latest
from gpb.dashboard.series import Json, true_hz
from gpb.display.units import decay_nhz_per_s, duration, format_hz, mission_clock, to_precision
from gpb.display.words import contact_line, playback_fraction
from protocol import messages as m
from protocol.instrument import GYROS, SAMPLE_RATE_HZ, utc
from protocol.messages.status import STALE_AFTER_MISSION_S

_RARE_COUNTERS = ("conflicts", "damaged")


class _Outage(m.Model):
    start_hours: float
    hours: float


class _Faults(m.Model):
    outages: tuple[_Outage, ...] = ()


class View:
    def __init__(self, latest: Latest, broker_state: str, now_s: float) -> None:
        self._latest, self._topics, self._broker_state = latest, latest.topics, broker_state
        self._spacecraft = spacecraft = latest.get(self._topics.spacecraft_status, m.SpacecraftStatus)
        grounds = latest.every(m.GroundStatus)
        self._grounds = [(status, latest.state_of(topic, status.online, now_s)) for topic, status in grounds.items()]
        self._live = [status for status, state in self._grounds if state == "up" and broker_state == "up"]
        # One run at a time: what is left of another is not shown.
        statuses = (*self._live, spacecraft, *grounds.values())
        self.run = next((status.run for status in statuses if status and status.run), None)
        self._spacecraft_state = "waiting"
        if spacecraft:
            self._spacecraft_state = latest.state_of(self._topics.spacecraft_status, spacecraft.online, now_s)
            if spacecraft.paused and self._spacecraft_state == "up":
                self._spacecraft_state = "paused"
            elif spacecraft.finished and not spacecraft.paused:
                self._spacecraft_state = "finished"
        self._commands = latest.get(self._topics.command_history, m.CommandHistory, self.run)
        self.clock_s = self._clock_s()
        self._link_cut = self._cut()
        self.is_heard_of = bool(spacecraft or grounds)
        self.is_flying = self._spacecraft_state in ("up", "paused") or bool(self._live)

    def complaint(self) -> str | None:
        """Say why no data are flowing, or return None if they are."""
        if self._broker_state != "up":
            return "no connection to the broker"
        is_well = any(status.received or status.in_contact is False for status in self._live)
        return None if is_well else "no ground station has data"

    def summary(self) -> Json:
        counted = self._live or [status for status, _ in self._grounds if not status.last_will]
        ages_s = [status.data_age_s for status in self._live if status.data_age_s is not None]
        truths = self._latest.every(m.Truth, self.run).values()
        return {
            "craft": self._topics.craft,
            "run": self.run,
            "flight": self._spacecraft and self._spacecraft.started_utc,
            "clock_s": self.clock_s,
            "epoch_utc": utc(0),
            "cut": self._link_cut,
            "scenario": next((truth.scenario for truth in truths), None),
            "services": self._services(),
            "mission": self._mission(),
            "link": _counters(counted),
            "data_age_s": max(ages_s, default=None),
            "alarms": [alarm.model_dump() for status in self._live for alarm in status.alarms],
            "gyros": [self._card(number) for number in GYROS],
            "log": self._log(),
            "commands": [command_entry(record) for record in self._commands.commands[::-1]] if self._commands else [],
            "event_kinds": event_kinds(),
        }

    def _services(self) -> dict[str, str]:
        if self._broker_state != "up":
            return {"broker": self._broker_state, "spacecraft": "unknown", "ground": "unknown"}
        states = {state for _, state in self._grounds}
        ground = "up" if self._live else "gone" if states == {"gone"} else "waiting"
        unserved = [gyro for gyro in GYROS if self._ground_state(gyro) == "gone"]
        if self._live and (unserved or any(status.failures for status in self._live) or self._has_alarm("archive")):
            ground = "impaired"
        return {"broker": "up", "spacecraft": self._spacecraft_state, "ground": ground}

    def _clock_s(self) -> float | None:
        """Return the latest mission time heard. Other topics stand in if the spacecraft has left only its last will."""
        spacecraft = self._spacecraft if self._spacecraft and self._spacecraft.run == self.run else None
        times_s = [spacecraft.mission_time_s] if spacecraft else []
        times_s += [s.mission_time_s for s, _ in self._grounds if s.run == self.run and s.mission_time_s is not None]
        if not spacecraft or spacecraft.last_will:
            times_s += [truth.time_s for truth in self._latest.every(m.Truth, self.run).values()]
            times_s += [frame.time_s for frame in self._latest.every(m.FrameMessage, self.run).values()]
        return max(times_s, default=None)

    def _mission(self) -> Json | None:
        if not (spacecraft := self._spacecraft) or (time_s := self.clock_s) is None:
            return None
        hidden = time_s % max(spacecraft.orbit_period_s, 1) < spacecraft.gsi_fraction * spacecraft.orbit_period_s
        return spacecraft.model_dump(include={"speed", "paused", "replay"}) | {
            "time_utc": utc(time_s),
            "guide_star": "GSI" if hidden else "GSV",
            "clock": mission_clock(time_s),
            "in_contact": spacecraft.in_contact and not self._link_cut,
            "contact": contact_line(spacecraft, is_cut=bool(self._link_cut))
            if self._spacecraft_state in ("up", "paused", "finished")
            else None,
            "playback": playback_fraction(spacecraft),
        }

    def _card(self, gyro: int) -> Json:
        spin = self._latest.get(self._topics.spin(gyro), m.Spin, self.run)
        if not spin or spin.frequency_sigma_hz <= 0:
            return {"gyro": gyro, "state": "none"}
        fit = self._latest.get(self._topics.estimate(gyro, "coherent"), m.Estimate, self.run)
        truth = self._latest.get(self._topics.truth(gyro), m.Truth, self.run)
        truth_hz = truth and true_hz(truth, "coherent", [spin.time_s])[0]
        age_s = max((self.clock_s or 0) - spin.time_s, 0)
        state, staleness = self._staleness(gyro, age_s) or (spin.quality, None)
        return {
            "gyro": gyro,
            "state": state,
            "frequency": to_precision(spin.frequency_hz, spin.frequency_sigma_hz),
            "sigma": format_hz(spin.frequency_sigma_hz),
            "error": format_hz(spin.frequency_hz - truth_hz, signed=True) if truth_hz else None,
            "age": duration(age_s),
            "clock": mission_clock(max(spin.time_s, 0)),
            "decay": fit and not fit.reason and decay_nhz_per_s(fit.decay_rate_hz_per_s, fit.decay_rate_sigma_hz_per_s),
            "years": fit and fit.characteristic_time_years,
            "reason": "; ".join(filter(None, (staleness, spin.reason))),
        }

    def _staleness(self, gyro: int, age_s: float) -> tuple[str, str] | None:
        """Return the state of a card whose spin is not current, with the reason."""
        if self._broker_state != "up":
            return "stale", "there is no connection to the broker"
        if self._ground_state(gyro) != "up":
            return "stale", "no ground station is heard for it"
        if self._spacecraft_state in ("gone", "waiting"):
            return "stale", "the spacecraft is not heard"
        if self._link_cut:
            return "stale", self._link_cut
        has_alarm = self._has_alarm("stale_data", gyro)
        if age_s <= STALE_AFTER_MISSION_S:
            return ("stale", "the ground says that its data are stale") if has_alarm else None
        if self._spacecraft and self._spacecraft.recorder and not has_alarm:  # the ground judges whether a pass failed
            occasion = "the playback" if self._spacecraft.in_contact else "the next pass"
            return "waiting", f"newer data come with {occasion}"
        return "stale", "it is more than two mission hours old"

    def _ground_state(self, gyro: int) -> str | None:
        """Return the best state among the ground stations that serve this gyroscope, or None if none does."""
        states = {state for status, state in self._grounds if gyro in status.gyros}
        return next((state for state in ("up", "waiting", "gone") if state in states), None)

    def _has_alarm(self, name: str, gyro: int | None = None) -> bool:
        statuses = [status for status in self._live if gyro is None or gyro in status.gyros]
        return any(alarm.alarm == name and alarm.gyro in (None, gyro) for status in statuses for alarm in status.alarms)

    def _log(self) -> list[Json]:
        logs, spins_hz = self._latest.every(m.Log, self.run).values(), {}
        steps = [one for log in logs for one in log.anomalies if one.kind == "phase_step" and one.size_sigma > 0]
        for anomaly in steps:
            history = self._latest.get(self._topics.history(anomaly.gyro or 0), m.History, self.run)
            fits = history.stages.get("coherent") if history else None
            points = zip(fits.time_s, fits.frequency_hz, strict=False) if fits else ()
            if known := [(time_s, hz) for time_s, hz in points if 1 < hz < 1e3]:
                spins_hz[anomaly] = min(known, key=lambda fit: abs(fit[0] - anomaly.latest_s))[1]
        return log_entries(logs, spins_hz)

    def _cut(self) -> str | None:
        """Say until when the link is cut, if it is. The ground cannot tell before it has missed some packets."""
        if self._spacecraft_state not in ("up", "paused") or not self._commands or self.clock_s is None:
            return None
        until_s = self.clock_s
        with suppress(ValidationError):
            faults = _Faults.model_validate((self._commands.scenario or {}).get("faults", {}))
            for outage in sorted(faults.outages, key=lambda outage: outage.start_hours):
                if 3600 * outage.start_hours <= until_s + 1 / SAMPLE_RATE_HZ:
                    until_s = max(until_s, 3600 * (outage.start_hours + outage.hours))
        return f"the link is cut until {mission_clock(round(until_s))}" if self.clock_s < until_s < 1e10 else None


def _counters(statuses: list[m.GroundStatus]) -> Json:
    """Sum the stations' link counters, if there are any stations. A rare counter is left out while it is zero."""
    totals = {name: sum(getattr(status, name) for status in statuses) for name in m.LinkCounters.model_fields}
    return {name: total for name, total in totals.items() if statuses and (total or name not in _RARE_COUNTERS)}
