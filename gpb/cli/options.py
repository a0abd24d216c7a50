"""Options that several commands share."""

import functools
import math
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpb.runtime.login import broker_address
from protocol.errors import GpbError
from protocol.link.address import DEFAULT_URL
from protocol.topics import check_name

if TYPE_CHECKING:
    from spacecraft_sim.simulator import Simulator

MAX_HOURS = 876_000  # a century
MAX_PORT = 65535
# The base of the parser's errors is click's, a private copy of click's or typer's own, according to typer's version.
USAGE_ERROR: type[typer.BadParameter] = next(
    base for base in reversed(typer.BadParameter.__mro__) if hasattr(base, "format_message")
)


def option(name: str, text: str, **settings: Any) -> Any:
    """Make an option that can also come from its GPB_* variable."""
    return typer.Option(f"--{name}", help=text, envvar="GPB_" + name.upper().replace("-", "_"), **settings)


def port_option(variable: str, text: str, *, lowest: int = 0) -> Any:
    """Make a --port option with a variable of its own, since it means another port to each command."""
    return typer.Option("--port", help=text, envvar=variable, min=lowest, max=MAX_PORT)


def named_port_option(name: str, text: str) -> Any:
    return option(name, text, min=0, max=MAX_PORT)


def gyro_option(text: str) -> Any:
    return option("gyro", text, min=1, max=4)


def positive_option(name: str, text: str, **settings: Any) -> Any:
    return option(name, text, callback=_positive, **settings)


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"{value:g} is not a positive number")
    return value


def check_suffix(path: Path, *suffixes: str) -> None:
    if path.suffix.lower() not in suffixes:
        raise GpbError(f"{path}: the name should end in {' or '.join(suffixes)}")


def _within_the_mission(hours: float) -> float:
    if not 0 <= hours < MAX_HOURS:
        raise typer.BadParameter(f"{hours:g} is not between 0 and {MAX_HOURS}")
    return hours


def parse_speed(text: str) -> float | None:
    """Parse --speed as a multiple of real time, or as None for "max"."""
    if text.strip().lower() == "max":
        return None
    try:
        return _positive(float(text))
    except (ValueError, typer.BadParameter):
        raise typer.BadParameter(f"{text!r} is neither a positive number nor 'max'", param_hint="'--speed'") from None


Broker = Annotated[str, option("broker", "mqtt://host:port or mqtts://host:port.", metavar="URL")]
OwnBroker = Annotated[
    str, option("own-broker", "Mosquitto serves MQTT 5, and must be installed.", metavar="embedded|mosquitto")
]
Craft = Annotated[str, option("craft", "The spacecraft's name in the topics.")]
Gyro = Annotated[int, gyro_option("The gyroscope.")]
Hours = Annotated[float | None, positive_option("hours", "End after this much mission time.", max=MAX_HOURS)]
StartHours = Annotated[
    float, option("start-hours", "Begin this far in; --hours counts from there.", callback=_within_the_mission)
]
Seed = Annotated[int, option("seed", "Draws the fluxons, phases, noise and snapshot schedule.", min=0)]
Scenario = Annotated[
    str,
    option(
        "scenario",
        "default, eventful, flight, no_ephemeris, no_window, passes, rough_link, or a TOML file.",
        metavar="NAME|FILE",
    ),
]
Speed = Annotated[str, option("speed", "Multiples of real time, or as fast as the ground keeps up.", metavar="X|max")]
Json = Annotated[bool, option("json", "Print estimate messages, one a line, and nothing else.")]
Host = Annotated[str, option("host", "The address to listen on.")]
Run = Annotated[str | None, option("run", "The run, if not the latest.")]
ArchivedCraft = Annotated[str | None, option("craft", "The spacecraft, if the archive holds several.")]
# With more, an update's new data would fill most of its sliding day, and a step could go unseen.
FitOrbits = Annotated[int, option("fit-orbits", "Orbits between fits.", min=1, max=12)]
SurveyHours = Annotated[
    float, positive_option("survey-hours", "Mission hours between surveys, after the first that is ok.", max=MAX_HOURS)
]
FromHours = Annotated[float, option("from-hours", "Leave out what is before this mission time.", min=0)]
ToHours = Annotated[float | None, positive_option("to-hours", "Leave out what is at or after this mission time.")]
WaitForGround = Annotated[bool, option("wait-for-ground", "Exit only when the ground has stored everything.")]
# It has no variable, since one left set would quietly apply to every command.
Force = Annotated[bool, typer.Option("--force", help="Replace an existing file even if it is of another kind.")]

_LOGIN_OPTIONS = {
    "username": Annotated[str | None, option("username", "The login; the password is in GPB_PASSWORD or a file.")],
    "password_file": Annotated[Path | None, option("password-file", "A file that holds the password.")],
    "ca_file": Annotated[Path | None, option("ca-file", "Trust these authorities instead of the system's.")],
    "cert_file": Annotated[Path | None, option("cert-file", "The client certificate.")],
    "key_file": Annotated[Path | None, option("key-file", "The client certificate's key.")],
    "key_passphrase_file": Annotated[
        Path | None, option("key-passphrase-file", "A file that holds the key's passphrase; or set GPB_KEY_PASSPHRASE.")
    ],
}


def on_a_broker(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command --broker and the login options, and pass it the `address` that they make."""

    @functools.wraps(command)
    def with_address(broker: str, **given: Any) -> None:
        login = {name: given.pop(name) for name in _LOGIN_OPTIONS}
        command(address=broker_address(broker, **login), **given)

    # Typer makes its options from the signature.
    own = [parameter for parameter in signature(command).parameters.values() if parameter.name != "address"]
    parameters = [
        Parameter("broker", Parameter.KEYWORD_ONLY, default=DEFAULT_URL, annotation=Broker),
        *(parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in own),
        *(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=a) for name, a in _LOGIN_OPTIONS.items()),
    ]
    with_address.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    with_address.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_address


def simulator(scenario: str, seed: int, craft: str) -> "Simulator":
    from spacecraft_sim.scenario import load_scenario
    from spacecraft_sim.simulator import Simulator

    return Simulator(load_scenario(scenario), seed, check_name(craft, "craft name"))
