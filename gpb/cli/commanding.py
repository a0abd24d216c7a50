"""The commands that ask something of a running mission, and then end."""

import logging
import textwrap
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from gpb.cli import options as o
from gpb.runtime.files import check_output
from gpb.runtime.foreground import run_service
from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.messages import CommandResult
from protocol.messages.command_args import COMMANDS
from protocol.topics import DEFAULT_CRAFT, check_name

_HELP_WIDTH = 70  # with its indent, a line fits in 80 columns
_Timeout = Annotated[float, o.positive_option("timeout", "Seconds to wait for an answer.")]


@o.on_a_broker
def command(
    name: Annotated[str, typer.Argument(help="One of the commands below.")],
    address: BrokerAddress,
    args: Annotated[list[str] | None, typer.Argument(metavar="[ARG=VALUE]...", help="Its arguments.")] = None,
    # These three have no variables, since one left set would quietly apply to every command.
    at: Annotated[float | None, typer.Option(metavar="SECONDS", help="The mission time to run it at.")] = None,
    run: Annotated[str | None, typer.Option(help="Only if this run is flying.")] = None,
    identity: Annotated[str | None, typer.Option("--id", help="Makes it safe to send the same command again.")] = None,
    craft: o.Craft = DEFAULT_CRAFT,
    timeout: _Timeout = 15,
) -> None:
    """Send the spacecraft one command, and print its results."""
    from gpb.commanding import new_command, send_command

    named = {} if identity is None else {"id": identity}
    order = new_command(check_name(craft, "craft name"), name, _parsed(args or []), at_s=at, run=run, **named)

    def show(result: CommandResult) -> None:
        if result.state != "refused":
            waits = result.state == "accepted" and (at is not None or (result.at_s or 0) > result.time_s)
            due = f", to run at {result.at_s:.10g} s" if waits else ""
            print(f"{name} {result.state} at {result.time_s:.3f} s{due}", flush=True)

    _run_to_the_end(send_command(address, order, timeout_s=timeout, on_result=show))


@o.on_a_broker
def save_scenario(
    out: Annotated[Path, typer.Argument(help="The TOML file to write.")],
    address: BrokerAddress,
    craft: o.Craft = DEFAULT_CRAFT,
    timeout: _Timeout = 15,
    force: o.Force = False,
) -> None:
    """Save the run and its commands as a scenario that gives the same data."""
    from gpb.commanding import fetch_history
    from gpb.runtime.file_kinds import SCENARIO
    from gpb.scenarios import write_scenario

    check_output(out, SCENARIO, force=force)

    async def main() -> None:
        history = await fetch_history(address, craft, timeout)
        if history.scenario is None:
            raise GpbError("the run's scenario is too large for its command history, and cannot be saved from there")
        write_scenario(out, history.scenario, history.seed)
        print(f"Saved run {history.run}. To fly it again: --scenario {out} --seed {history.seed}")

    _run_to_the_end(main())


@o.on_a_broker
def health(
    service: Annotated[str, typer.Argument(help="spacecraft, ground or dashboard.")],
    address: BrokerAddress,
    craft: o.Craft = DEFAULT_CRAFT,
    port: Annotated[int, o.port_option("GPB_DASHBOARD_PORT", "The dashboard's port on this machine.", lowest=1)] = 8050,
    timeout: Annotated[float, o.positive_option("timeout", "Seconds to wait for signs of life.")] = 8,
) -> None:
    """Exit with 0 if data are flowing through a service. For container health checks."""
    from gpb.cli.health import check

    _run_to_the_end(check(service, address, craft, port, timeout))


def _run_to_the_end(main: Coroutine[Any, Any, object]) -> None:
    logging.disable(logging.WARNING)  # an error's one line says what is wrong
    if not run_service("gpb", main):
        raise typer.Abort


def list_of_commands() -> str:
    """List the spacecraft's commands for the help. The first line keeps the parser from wrapping the rest."""
    lines = ["\b", "Commands:"]
    for name, model in COMMANDS.items():
        terms = []
        for key, field in model.model_fields.items():
            choices = "|".join(get_args(field.annotation)) if get_origin(field.annotation) is Literal else None
            term = f"{key}={choices or 'N'}"
            terms.append(term if field.is_required() else f"[{term}]")
        notes = [f"{key}: {field.description}." for key, field in model.model_fields.items() if field.description]
        lines.append(" ".join([" ", name, *terms]))
        lines += [f"      {line}" for line in textwrap.wrap(" ".join([model.__doc__ or "", *notes]), _HELP_WIDTH)]
    return "\n".join(lines)


def _parsed(terms: list[str]) -> dict[str, Any]:
    args: dict[str, Any] = {}
    for term in terms:
        key, equals, text = term.partition("=")
        if not key or not equals:
            raise typer.BadParameter(f"{term!r} is not of the form ARG=VALUE")
        if key in args:
            raise typer.BadParameter(f"{key} is given twice")
        args[key] = _value(text)
    return args


def _value(text: str) -> int | float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text
