"""A command is an entry added to the scenario. So the simulator stays a pure function, and a run can be saved."""

from collections.abc import Iterable
from typing import Any

from protocol.messages import CommandRecord
from protocol.messages import command_args as args
from spacecraft_sim.scenario import Scenario, scenario_from

CHANGE_THE_PACKETS = (args.SnapshotBurst, args.SetWindow, args.SafeMode, args.SuddenChange, args.Saturate)


def args_of(record: CommandRecord) -> args.Args:
    return args.checked_args(record.name, record.args)


def amended(scenario: Scenario, records: Iterable[CommandRecord]) -> Scenario:
    """Return the scenario with these commands added, or raise `GpbError` if the result is not valid."""
    settings = scenario.model_dump()
    for record in records:
        assert record.at_s is not None
        _enter(settings, args_of(record), record.at_s / 3600)
    return scenario_from(settings, "the command")


def _enter(settings: dict[str, Any], given: args.Args, at_hours: float) -> None:
    def lasting(hours: float) -> dict[str, float]:
        return {"start_hours": at_hours, "hours": hours}

    dated = {"at_hours": at_hours} | given.model_dump()
    match given:
        case args.SnapshotBurst():
            settings["schedule"]["extra_bursts"].append(lasting(given.minutes / 60))
        case args.SafeMode():
            settings["schedule"]["gaps"].append(lasting(given.hours))
        case args.Saturate():
            settings["faults"]["saturations"].append(lasting(given.hours))
        case args.Outage():
            settings["faults"]["outages"].append(lasting(given.hours))
        case args.SetWindow():
            settings["readout"]["window_changes"].append(dated)
        case args.SomeChances():
            settings["faults"]["changes"].append(dated)
        case args.SuddenChange():
            settings["event"].append(dated)
