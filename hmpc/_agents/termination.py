"""Distributed termination detection: how agents find out that they all agree.

An agent whose plan fits all its neighbours' latest offers is idle: it solves no more until an offer differs. It then
claims which versions of the plans it has compared. If the claims of all agents name the same two versions at both ends
of every link, those plans agree, and nobody has a reason to solve again. Each link's pair of versions has a hash, so
that such a set of claims cancels under exclusive or. The sums travel along a spanning tree, one number a message.
"""

import hashlib

from hmpc._agents.config import AgentConfig
from hmpc._agents.exchange import Exchange
from hmpc._agents.mailbox import Mailbox
from hmpc._problem.units import tightening

CLAIM, STATUS = 0, 1  # the parts of an agreement message


class TerminationDetector:
    """One agent's part of the detection, in one step."""

    def __init__(self, exchange: Exchange, mail: Mailbox, config: AgentConfig) -> None:
        self._exchange, self._mail, self._tree, self._config = exchange, mail, config.tree, config
        self._sent: dict[int, tuple[int, int]] = {}
        self._compared: dict[int, tuple[tuple[int, int], bool]] = {}
        self.claimed = False

    def differing(self) -> list[int]:
        """The neighbours whose latest offers do not fit the agent's plan."""
        for other in self._exchange.neighbours:
            versions = self._versions(other)
            if other not in self._compared or self._compared[other][0] != versions:
                tolerance = self._config.tolerance * tightening(self._exchange.magnitude(), self._config.limited)
                self._compared[other] = versions, self._exchange.mismatch(other) <= tolerance
        return [other for other, (_, fits) in self._compared.items() if not fits]

    def claim(self) -> bool:
        """Pass on the claims, with that of this idle agent. The result is True once they prove agreement."""
        self.claimed, agent, total = True, self._exchange.scheme.share.agent, 0
        for other in self._exchange.neighbours:
            link = sorted(zip((agent, other), self._versions(other), strict=True))
            total ^= int.from_bytes(hashlib.blake2b(repr(link).encode(), digest_size=8).digest())
        claims = self._mail.collect(self._tree, "agreement", CLAIM)
        for claim in claims.values():
            total ^= claim
        for other in self._tree:
            if len(claims) + (other not in claims) == len(self._tree):
                # Agents in an order never wait long enough to ask for a lost claim, so each iteration repeats it.
                entry = total ^ claims.get(other, 0), self._exchange.number
                if self._sent.get(other) != entry:
                    self._sent[other] = entry
                    self._mail.send(other, "agreement", entry[0], CLAIM)
        return len(claims) == len(self._tree) and total == 0

    def _versions(self, neighbour: int) -> tuple[int, int]:
        iterate = self._exchange.latest(neighbour)
        return self._exchange.version, iterate.version if iterate else 0
