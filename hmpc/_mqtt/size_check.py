"""The test of whether a broker passes messages as large as a client's. MQTT 3.1.1 lets it drop them in silence."""

_ATTEMPTS = 3  # as a message may also be lost with its connection, or in a full queue


class SizeCheck:
    """A client sends itself a message as large as its largest, and then an empty one. Both have to come back.

    `refused` is a size that has not, or 0.
    """

    def __init__(self) -> None:
        self.largest = self.refused = 0
        self._passed = self._tried = self._failures = 0

    def messages(self) -> list[bytes]:
        """What to send now."""
        if self._tried or self.refused or self.largest <= self._passed:
            return []
        self._tried = self.largest
        return [bytes(self._tried), b""]

    def returned(self, size: int) -> None:
        """Take a message that has come back. 0 also stands for the loss of the connection."""
        if size:
            self._passed, self._failures = size, 0
        elif self._tried:
            self._failures += self._passed < self._tried
            self.refused, self._tried = self._tried * (self._failures >= _ATTEMPTS), 0
