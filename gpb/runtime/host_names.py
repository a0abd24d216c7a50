"""The names that a server answers to. Checking `Host` against them defeats DNS rebinding by another site."""

import ipaddress
from collections.abc import Iterable
from urllib.parse import urlsplit

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")


def own_names(given: Iterable[str]) -> set[str]:
    """Return the loopback names and these, less any address such as 0.0.0.0 that stands for all."""
    addresses = {name.lower(): _address(name) for name in given}
    return {*_LOOPBACK_NAMES, *(name for name, one in addresses.items() if not (one and one.is_unspecified))}


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def name_in(host_header: str) -> str | None:
    try:
        return urlsplit(f"//{host_header}").hostname
    except ValueError:
        return None


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None
