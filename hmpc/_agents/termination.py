"""How agents find out that they all agree.

An agent whose plan fits all its neighbours' latest offers rests: it solves no more until an offer differs. It then
claims which versions of the plans it has compared. If the claims of all agents name the same two versions at both ends
of every link, those plans agree, and nobody has a reason to solve again. Each link's pair of versions has a hash, so
that such a set of claims cancels under exclusive or. The sums travel along a tree of the links, one number a message.
"""

import hashlib

from hmpc._agents.config import AgentConfig
from hmpc._agents.iteration import Iterations
from hmpc._agents.mailbox import Mailbox
from hmpc._problem.units import tightening

CLAIM, ENDING = 0, 1  # the parts of an agreement message


class TerminationDetector:
    """One agent's part in one step."""

    def __init__(self, sweeps: Iterations, mail: Mailbox, config: AgentConfig) -> None:
        self._sweeps, self._mail, self._tree, self._config = sweeps, mail, config.tree, config
        self._sent: dict[int, tuple[int, int]] = {}
        self._compared: dict[int, tuple[tuple[int, int], bool]] = {}
        self.claimed = False

    def differing(self) -> list[int]:
        """The neighbours whose latest offers do not fit the agent's plan."""
        for other in self._sweeps.neighbours:
            versions = self._versions(other)
            if other not in self._compared or self._compared[other][0] != versions:
                tolerance = self._config.tolerance * tightening(self._sweeps.magnitude(), self._config.limited)
                self._compared[other] = versions, self._sweeps.mismatch(other) <= tolerance
        return [other for other, (_, fits) in self._compared.items() if not fits]

    def claim(self) -> bool:
        """Pass on the claims, with that of an agent which rests. It is True once they prove agreement."""
        self.claimed, own, total = True, self._sweeps.scheme.share.agent, 0
        for other in self._sweeps.neighbours:
            link = sorted(zip((own, other), self._versions(other), strict=True))
            total ^= int.from_bytes(hashlib.blake2b(repr(link).encode(), digest_size=8).digest())
        claims = self._mail.collect(self._tree, "agreement", CLAIM)
        for claim in claims.values():
            total ^= claim
        for other in self._tree:
            if len(claims) + (other not in claims) == len(self._tree):
                # Agents that take turns never wait long enough to ask for a lost claim, so each turn repeats it.
                news = total ^ claims.get(other, 0), self._sweeps.number
                if self._sent.get(other) != news:
                    self._sent[other] = news
                    self._mail.send(other, "agreement", news[0], CLAIM)
        return len(claims) == len(self._tree) and total == 0

    def _versions(self, neighbour: int) -> tuple[int, int]:
        turn = self._sweeps.latest(neighbour)
        return self._sweeps.version, turn.version if turn else 0
