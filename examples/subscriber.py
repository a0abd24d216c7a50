"""Print each nanohertz result as it comes. Usage: python subscriber.py [PORT]"""

import asyncio
import json
import sys

import aiomqtt


async def main(port: int) -> None:
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("gpb/gpb1/+/estimate/coherent")
        async for message in client.messages:
            if message.payload and (e := json.loads(message.payload))["quality"] == "ok":
                print(f"gyro {e['gyro']}: {e['frequency_hz']:.10f} ± {e['frequency_sigma_hz']:.1e} Hz", flush=True)


# aiomqtt needs the selector loop, which is not the default on Windows.
with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
    runner.run(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1883))
