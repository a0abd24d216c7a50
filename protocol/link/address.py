"""Where a broker is, and how to log in to it."""

import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from protocol.errors import GpbError
from protocol.link.tls import load_identity, trusting

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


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
    def parse(
        cls,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
        key_passphrase: str | None = None,
    ) -> "BrokerAddress":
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
        if parts.scheme == "mqtt" and (ca_file or cert_file or key_file):
            raise GpbError("certificate files need an mqtts:// broker URL")
        if key_file and not cert_file:
            raise GpbError("--key-file needs --cert-file")
        if password is not None and not username:
            raise GpbError("a password needs a username; set GPB_USERNAME")
        address = cls(
            host=host,
            port=port,
            tls=parts.scheme == "mqtts",
            username=username,
            password=password,
            ca_file=ca_file,
            cert_file=cert_file,
            key_file=key_file,
            key_passphrase=key_passphrase,
        )
        address.tls_context()  # a bad file is reported now, and not at the first connection
        return address

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        context = trusting(self.ca_file)
        if self.cert_file:
            load_identity(context, self.cert_file, self.key_file, self.key_passphrase)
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
                raise GpbError(
                    f"{self} refused the TLS connection ({error.reason}); check the client certificate"
                ) from None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"
