"""The command line. Commands import what they need when they run, so that `--help` and errors are quick."""

import os
import sys
from importlib import metadata
from typing import Annotated

import typer

from gpb.cli import commanding, downlink, files, mission, score, services
from gpb.cli.options import USAGE_ERROR
from protocol.errors import GpbError

app = typer.Typer(
    help="Gravity Probe B's nanohertz frequency chain, live. Options can also come from GPB_* variables.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpb {metadata.version('gpb-telemetry')}")
        raise typer.Exit


@app.callback()
def _own_options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


for command in (
    services.demo,
    mission.mission,
    services.broker,
    downlink.spacecraft,
    services.ground,
    services.dashboard,
    services.bridge,
    commanding.command,
    commanding.save_scenario,
    files.scenario,
    files.simulate,
    files.analyze,
    score.score,
    files.export,
    files.runs,
    files.backup,
    downlink.replay,
    commanding.health,
    files.spec,
):
    app.command(epilog=commanding.list_of_commands() if command is commanding.command else None)(command)


def run() -> None:
    """Run the command line. Any error that the user can mend ends in one line and a non-zero status."""
    try:
        status = app(sys.argv[1:] or ["--help"], prog_name="gpb", standalone_mode=False)
        sys.stdout.flush()
    except GpbError as error:
        _fail(str(error), 1)
    except USAGE_ERROR as error:
        _fail(error.format_message(), 2)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would complain again
        sys.exit(141)
    else:
        sys.exit(status if isinstance(status, int) else 0)


def _fail(message: str, status: int) -> None:
    print(f"gpb: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(status)
