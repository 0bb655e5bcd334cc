"""An MQTT broker for one run. It listens on loopback alone, and lets anyone on this machine in."""

import asyncio
import logging
import socket

from amqtt.broker import Broker

_LOOPBACK = "127.0.0.1"


def serve(port: int) -> None:
    """Print the port, which is a free one if 0 is given, and run until the process is ended."""
    logging.disable()  # it reports each client that is killed, which the run does better
    with socket.create_server((_LOOPBACK, port)) as probe:
        port = probe.getsockname()[1]
    asyncio.run(_serve(port))


async def _serve(port: int) -> None:
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Broker({"listeners": {"default": {"type": "tcp", "bind": f"{_LOOPBACK}:{port}"}}, "plugins": plugins})
    await broker.start()
    print(port, flush=True)
    await asyncio.Event().wait()
