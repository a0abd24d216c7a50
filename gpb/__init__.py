"""The parts that a user touches: command line, demo, embedded broker, dashboard, HTTP API and pytest plugin.

The public Python API is the names in `__all__`, with the modules `history`, `messages`, `packets`, `paper`, `study`
and `testing`. They load on first use, because pytest imports this package whenever it starts.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpb.signals.tones import FrequencyTrack, ToneTracks, track_tone
    from protocol.errors import GpbError

__all__ = ["FrequencyTrack", "GpbError", "ToneTracks", "track_tone"]


def __getattr__(name: str) -> Any:
    if name in ("history", "paper", "study"):
        return import_module(f"gpb.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'gpb' has no attribute {name!r}")
    import_module("gpb.shadowing")
    return getattr(import_module("protocol.errors" if name == "GpbError" else "gpb.signals.tones"), name)
