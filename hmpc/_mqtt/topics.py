"""The names of the clients on a broker, and of their topics."""

from typing import NamedTuple

from hmpc._base.network import SUPERVISOR

PLANT = "plant"
LARGEST = 2**26  # bytes in a message


def host_name(host: int) -> str:
    return f"agent-{host}" if host >= 0 else "supervisor" if host == SUPERVISOR else f"supervisor-{-host}"


class Topic(NamedTuple):
    """An MQTT topic. Sender and receiver each have a level, so that an access list can keep a client to its own."""

    team: str
    run: str
    sender: str
    receiver: str
    kind: str

    def __str__(self) -> str:
        return "/".join(("hmpc", *self))

    @staticmethod
    def status(team: str, name: str) -> "Topic":
        return Topic(team, "-", name, "all", "status")

    @staticmethod
    def inbox(team: str, name: str) -> "Topic":
        return Topic(team, "+", "+", name, "+")
