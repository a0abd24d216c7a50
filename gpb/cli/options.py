"""Options that several commands share."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress

if TYPE_CHECKING:
    from spacecraft_sim.simulator import Simulator

MAX_HOURS = 876_000  # a century


def option(name: str, text: str, **settings: Any) -> Any:
    return typer.Option(f"--{name}", help=text, envvar="GPB_" + name.upper().replace("-", "_"), **settings)


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"{value:g} is not a positive number")
    return value


def parse_speed(text: str) -> float | None:
    """None stands for max."""
    if text.strip().lower() == "max":
        return None
    try:
        return positive(float(text))
    except (ValueError, typer.BadParameter):
        raise typer.BadParameter(f"{text!r} is neither a positive number nor 'max'", param_hint="'--speed'") from None


Broker = Annotated[str, option("broker", "mqtt://host:port or mqtts://host:port.", metavar="URL")]
Craft = Annotated[str, option("craft", "The spacecraft's name in the topics.")]
Gyro = Annotated[int, option("gyro", "The gyroscope.", min=1, max=4)]
Hours = Annotated[float | None, option("hours", "End after this much mission time.", callback=positive, max=MAX_HOURS)]
Seed = Annotated[int, option("seed", "Draws the fluxons, phases, noise and snapshot schedule.", min=0)]
Scenario = Annotated[
    str, option("scenario", "default, flight, no_window, rough_link, or a TOML file.", metavar="NAME|FILE")
]
Speed = Annotated[str, option("speed", "Multiples of real time, or as fast as the ground keeps up.", metavar="X|max")]
Json = Annotated[bool, option("json", "Print estimate messages, one a line, and nothing else.")]
Host = Annotated[str, option("host", "The address to listen on.")]
Run = Annotated[str | None, option("run", "The run, if not the latest.")]
ArchivedCraft = Annotated[str | None, option("craft", "The spacecraft, if the archive holds several.")]
WaitForGround = Annotated[bool, option("wait-for-ground", "Exit only when the ground has stored everything.")]
Username = Annotated[str | None, option("username", "The login; the password is in GPB_PASSWORD or a file.")]
PasswordFile = Annotated[Path | None, option("password-file", "A file that holds the password.")]
CaFile = Annotated[Path | None, option("ca-file", "Trust these authorities instead of the system's.")]
CertFile = Annotated[Path | None, option("cert-file", "The client certificate.")]
KeyFile = Annotated[Path | None, option("key-file", "The client certificate's key.")]


def address(
    url: str,
    username: str | None,
    password_file: Path | None,
    ca_file: Path | None,
    cert_file: Path | None,
    key_file: Path | None,
) -> BrokerAddress:
    from spacecraft_sim.text import encoding_of

    password = os.environ.get("GPB_PASSWORD")
    if password_file:
        try:
            data = password_file.read_bytes()
            password = data.decode(encoding_of(data)).rstrip("\r\n")
        except OSError as error:
            raise GpbError(f"password file {password_file}: {error.strerror}") from None
        except UnicodeDecodeError:
            raise GpbError(f"password file {password_file}: not UTF-8 or UTF-16 text") from None
    return BrokerAddress.parse(
        url, username=username, password=password, ca_file=ca_file, cert_file=cert_file, key_file=key_file
    )


def simulator(scenario: str, seed: int, craft: str) -> "Simulator":
    from protocol.topics import check_name
    from spacecraft_sim.scenario import load_scenario
    from spacecraft_sim.simulator import Simulator

    return Simulator(load_scenario(scenario), seed, check_name(craft, "craft name"))
