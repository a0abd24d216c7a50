"""A ground station of your own, which gets every packet over a lossy link: store first, then say what you hold."""

import itertools

import aiomqtt

from gpb.messages import Acknowledgement, SpacecraftStatus, parse
from gpb.packets import PacketError, decode


async def run_station(host, port, craft, stored):
    """Fills `stored`, by gyroscope and kind, with each item under its index. It runs until it is cancelled."""
    serials = itertools.count()
    async with aiomqtt.Client(host, port) as client:
        for rest in ("downlink/#", "ephemeris/+", "status/spacecraft"):
            await client.subscribe(f"gpb/{craft}/{rest}")
        async for message in client.messages:
            try:
                item = parse(message.topic.value, message.payload) or decode(message.payload)
            except PacketError:
                continue  # it is left out of the acknowledgement, so it comes again
            if isinstance(item, SpacecraftStatus):
                answer = acknowledgement(item, stored, next(serials))
                await client.publish(f"gpb/{craft}/uplink/ack", answer.to_bytes())
            else:
                stored.setdefault((item.gyro, item.kind), {})[item.index] = item


def acknowledgement(status, stored, serial):
    return Acknowledgement(
        craft=status.craft, run=status.run, boot=status.boot, station="my-own", serial=serial, gyros=status.gyros,
        heard_uptime_s=status.uptime_s,  # whatever was sent before this status and is not listed, is lost
        stored=[{"gyro": gyro, "kind": kind, "ranges": ranges(held)} for (gyro, kind), held in stored.items()],
        newest_time_s=0,  # a restarted spacecraft carries on from here
    )  # fmt: skip


def ranges(indices):
    firsts, lasts = (sorted(i for i in indices if i + step not in indices) for step in (-1, 1))
    return [(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]
