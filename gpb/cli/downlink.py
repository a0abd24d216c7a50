"""The commands that send packets: the spacecraft, and the replay of an archive."""

import os
from pathlib import Path
from typing import Annotated

import typer

from gpb.cli import options as o
from gpb.runtime.foreground import run_service
from protocol.link.address import BrokerAddress
from protocol.topics import DEFAULT_CRAFT, check_name


@o.on_a_broker
def spacecraft(
    address: BrokerAddress,
    hours: o.Hours = None,
    speed: o.Speed = "1",
    seed: o.Seed = 0,
    scenario: o.Scenario = "default",
    craft: o.Craft = DEFAULT_CRAFT,
    wait_for_ground: o.WaitForGround = False,
    start_hours: o.StartHours = 0,
    journal: Annotated[
        Path | None, o.option("journal", "Keep commands in this file. [default: ~/.local/state/gpb/commands.sqlite]")
    ] = None,
    forget_commands: Annotated[bool, o.option("forget-commands", "Do not carry on with the run's commands.")] = False,
) -> None:
    """Run the simulated spacecraft."""
    pace = o.parse_speed(speed)
    simulator = o.simulator(scenario, seed, craft)
    from spacecraft_sim.clock import MissionClock
    from spacecraft_sim.service import require_free_name, transmit_run
    from spacecraft_sim.simulator import samples_in
    from spacecraft_sim.spacecraft import Spacecraft

    state_home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    flying = Spacecraft(
        simulator,
        MissionClock(pace, samples_in(start_hours), None if hours is None else samples_in(start_hours + hours)),
        scenario_name=Path(scenario).name,
        journal=journal or Path(state_home, "gpb", "commands.sqlite"),
        broker=None if journal else str(address),
        forget_commands=forget_commands,
    )

    async def main() -> None:
        await require_free_name(flying, address)  # first, since the journal may be the other's too
        with flying:
            await transmit_run(flying, address, wait_for_ground=wait_for_ground)

    run_service("spacecraft", main())


@o.on_a_broker
def replay(
    archive: Annotated[Path, typer.Argument(help="An archive of `gpb ground`.")],
    address: BrokerAddress,
    speed: o.Speed = "max",
    craft: o.ArchivedCraft = None,
    run: o.Run = None,
    as_craft: Annotated[
        str | None, o.option("as-craft", "Send under this name, as beside a live mission.", metavar="NAME")
    ] = None,
    wait_for_ground: o.WaitForGround = False,
) -> None:
    """Send an archive's packets again, as its spacecraft did."""
    pace = o.parse_speed(speed)
    if as_craft is not None:
        check_name(as_craft, "craft name")
    from gpb.archives.replay import ArchivedSource, Replay
    from gpb.history.runs import choose_run
    from ground_station.archive.database import Archive
    from spacecraft_sim.service import require_free_name, transmit_run

    with Archive(archive) as opened:
        transmitter = Replay(ArchivedSource(opened, choose_run(opened, craft, run), as_craft), pace)

        async def main() -> None:
            await require_free_name(transmitter, address)
            await transmit_run(transmitter, address, wait_for_ground=wait_for_ground)

        run_service("replay", main())
