"""Where a server can be reached: its address and its port."""

import errno
import ipaddress
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from protocol.errors import GpbError

LOOPBACK = "127.0.0.1"
_ANSWER_S = 0.1  # a listener on this machine accepts at once, but Windows takes 2 s to refuse


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(host: str) -> str:
    """Give the address at which this machine reaches a server that listens on `host`."""
    return {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)


def claim(host: str, port: int) -> socket.socket:
    """Return a socket that listens on this port, or raise `GpbError`."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        if port:
            socket.create_server((host, port), family=family).close()
            # macOS and Windows allow that beside a listener on every address, whose clients we would then take.
            with socket.socket(family) as client:
                client.settimeout(_ANSWER_S)
                if client.connect_ex((reachable(host), port)) == 0:
                    raise OSError(errno.EADDRINUSE, "Address already in use")
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise GpbError(f"cannot listen on {host}:{port}: {(error.strerror or '').split(' (')[0]}") from None


def free_port(preferred: int = 0, host: str = LOOPBACK) -> int:
    """Return `preferred` if nothing holds it, and otherwise any free port."""
    try:
        server = claim(host, preferred)
    except GpbError:
        server = claim(host, 0)
    with server:
        return int(server.getsockname()[1])


@contextmanager
def reserved_port(preferred: int) -> Iterator[int]:
    """Yield a free port for a child that will listen on it later. Another reservation meanwhile gets another port."""
    # The child could not bind a TCP port that we held, so the UDP port of that number stands for it.
    with socket.socket(type=socket.SOCK_DGRAM) as token:
        while True:
            with suppress(OSError):
                token.bind((LOOPBACK, port := free_port(preferred)))
                break
            preferred = 0
        yield port


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def origin_of(url: str) -> str:
    """Return a page's origin as a browser sends it, or raise `GpbError`."""
    with suppress(ValueError):
        parts = urlsplit(url)
        if (usual_port := {"http": 80, "https": 443}.get(parts.scheme)) and parts.hostname:
            address = host_and_port(parts.hostname.encode("idna").decode(), parts.port or usual_port)
            return f"{parts.scheme}://{address}".removesuffix(f":{usual_port}")
    raise GpbError(f"{url!r:.60} is not a page's address, such as https://dashboards.example:3000")
