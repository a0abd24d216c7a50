"""What a spacecraft says at its end about the packets that the ground does not have."""

import logging

from protocol.errors import GpbError
from spacecraft_sim.downlink.delivery import Shortfall
from spacecraft_sim.downlink.transmitter import Transmitter

log = logging.getLogger(__name__)

_MOST_NAMED = 3  # stations, so that the error stays a line


def report_outcome(transmitter: Transmitter) -> None:
    """Log how the run has ended. Raise `GpbError` if a station that was heard from is left without packets.

    A stop in mid-run, as by Ctrl-C, finds some packets on their way to a sound station. That is only a warning.
    """
    delivery = transmitter.delivery
    shortfalls = delivery.shortfalls()
    if transmitter.recorded:
        log.warning("stopped with %d packets in the recorder; to deliver them, run it again", transmitter.recorded)
    if shortfalls:
        causes = "; ".join(map(_describe, shortfalls[:_MOST_NAMED]))
        if len(shortfalls) > _MOST_NAMED:
            causes += f"; {len(shortfalls) - _MOST_NAMED} more stations lack packets"
        remedy = "run this command again with --wait-for-ground"
        if transmitter.finished or any(shortfall.fault for shortfall in shortfalls):
            raise GpbError(f"{causes}. Once the station is running and can store, {remedy}")
        log.warning("stopped in mid-run: %s. To deliver them, %s", causes, remedy)
    elif unserved := delivery.unserved_gyros:
        whose = "this run" if unserved == transmitter.source.gyros else f"gyroscope {', '.join(map(str, unserved))}"
        log.warning(
            "no ground station has stored anything of %s; to keep it, start `gpb ground` and use --wait-for-ground",
            whose,
        )
    elif transmitter.finished and not transmitter.recorded:
        log.info("the run has ended, and the ground has stored all of it")


def _describe(shortfall: Shortfall) -> str:
    counts = [f"{shortfall.packets} packet{'s' * (shortfall.packets != 1)}"]
    if shortfall.ephemerides:
        counts.append(f"{shortfall.ephemerides} {'ephemeris' if shortfall.ephemerides == 1 else 'ephemerides'}")
    fault = f"{shortfall.fault}, and " if shortfall.fault else ""
    return f"ground station {shortfall.station!r} {fault}has not acknowledged {' and '.join(counts)}"
