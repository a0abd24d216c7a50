"""Where a broker is, how to log in to it, and what is wrong with a certificate or a key."""

import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from protocol.errors import GpbError

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
# OpenSSL 3's X509_V_ERR_* codes for the rules of RFC 5280 that only VERIFY_X509_STRICT applies.
_STRICT_CODES = range(80, 95)
_NOT_A_PAIR = ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED")


@dataclass(frozen=True, kw_only=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_passphrase: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str, **login: Any) -> Self:
        """Return the address in a URL, with the other fields as given in `login`. Raise `GpbError` if they clash."""
        if "@" in url:
            raise GpbError("a broker URL shows in process lists; put the login in GPB_USERNAME and GPB_PASSWORD")
        try:
            parts = urlsplit(url)
            port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
            host = (parts.hostname or "").encode("idna").decode()
            if not host or not port or parts.scheme not in _DEFAULT_PORTS or parts.path.strip("/"):
                raise ValueError
        except (KeyError, ValueError):
            raise GpbError(f"broker URL {url!r} is not mqtt://host:port or mqtts://host:port") from None
        address = cls(host=host, port=port, tls=parts.scheme == "mqtts", **login)
        if not address.tls and (address.ca_file or address.cert_file or address.key_file):
            raise GpbError("certificate files need an mqtts:// broker URL")
        if address.key_file and not address.cert_file:
            raise GpbError("--key-file needs --cert-file")
        if address.password is not None and not address.username:
            raise GpbError("a password needs a username; set GPB_USERNAME")
        address.tls_context()  # a bad file is reported now, and not at the first connection
        return address

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)  # with none, it trusts the system's authorities
        except OSError as error:
            raise GpbError(f"cannot load the CA file {self.ca_file}: {error}") from None
        if self.cert_file:
            _load_identity(context, self.cert_file, self.key_file, self.key_passphrase)
        return context

    def check_certificate_accepted(self) -> None:
        """Raise `GpbError` if the broker answers a trial connection with a TLS alert.

        TLS 1.3 refuses a client after the handshake, which the MQTT client cannot tell from a broken connection.
        """
        context = self.tls_context()
        assert context
        try:
            with (
                socket.create_connection((self.host, self.port), 1) as plain,
                context.wrap_socket(plain, server_hostname=self.host) as secure,
            ):
                secure.recv(1)
        except OSError as error:
            if isinstance(error, ssl.SSLError) and "ALERT" in (error.reason or ""):
                cause = f"{self} refused the TLS connection ({error.reason})"
                raise GpbError(f"{cause}; check the client certificate") from None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def _load_identity(context: ssl.SSLContext, cert_file: Path, key_file: Path | None, passphrase: str | None) -> None:
    """Load the client's certificate and key into `context`. With no `key_file`, the key is in `cert_file`."""
    key, encrypted = key_file or cert_file, False

    def give_passphrase() -> bytes:
        """Return the passphrase of an encrypted key. Without this callback, OpenSSL would prompt on the terminal."""
        nonlocal encrypted
        encrypted = True
        if not passphrase:
            raise GpbError(f"the client key {key} needs a passphrase; set GPB_KEY_PASSPHRASE or --key-passphrase-file")
        return passphrase.encode(errors="surrogateescape")

    try:
        context.load_cert_chain(cert_file, key_file, give_passphrase)
    except (OSError, ValueError) as error:  # the second is for a passphrase that is too long
        if isinstance(error, ssl.SSLError) and error.reason in _NOT_A_PAIR:
            raise GpbError(f"the client key {key} does not belong to the certificate {cert_file}") from None
        if encrypted:
            raise GpbError(f"the passphrase of the client key {key} is wrong") from None
        with_key = f" with the key {key_file}" if key_file else ""
        raise GpbError(f"cannot load the client certificate {cert_file}{with_key}: {error}") from None


def untrusted_error(broker: BrokerAddress, error: ssl.SSLCertVerificationError) -> GpbError:
    """Return the error that tells the user why the broker's certificate was not trusted."""
    if error.verify_code in _STRICT_CODES:
        return GpbError(
            f"the certificate of {broker} or its CA fails the strict X.509 checks of Python 3.13 and later "
            f"({error.verify_message}); issue both again as docs/deployment.md shows"
        )
    return GpbError(f"the certificate of {broker} is not trusted; check --ca-file ({error})")
