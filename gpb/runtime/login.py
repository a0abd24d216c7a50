"""The login settings, read the same way by every command and by the test fixture."""

import os
from pathlib import Path

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress


def broker_address(
    url: str,
    *,
    username: str | None = None,
    password_file: Path | None = None,
    ca_file: Path | None = None,
    cert_file: Path | None = None,
    key_file: Path | None = None,
    key_passphrase_file: Path | None = None,
) -> BrokerAddress:
    """Return the broker's address with its login, taking what is not given from the GPB_* variables.

    A secret's file wins over the variable that holds the secret itself.
    """
    return BrokerAddress.parse(
        url,
        username=username or os.environ.get("GPB_USERNAME") or None,
        password=_secret("password", password_file, "GPB_PASSWORD"),
        ca_file=ca_file or _path_in("GPB_CA_FILE"),
        cert_file=cert_file or _path_in("GPB_CERT_FILE"),
        key_file=key_file or _path_in("GPB_KEY_FILE"),
        key_passphrase=_secret("passphrase", key_passphrase_file, "GPB_KEY_PASSPHRASE"),
    )


def _path_in(variable: str) -> Path | None:
    value = os.environ.get(variable)
    return Path(value) if value else None


def _secret(what: str, path: Path | None, variable: str) -> str | None:
    path = path or _path_in(f"{variable}_FILE")
    if not path:
        return os.environ.get(variable)
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\n")
    except OSError as error:
        raise GpbError(f"{what} file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise GpbError(f"{what} file {path}: not UTF-8 text; save it as UTF-8") from None
