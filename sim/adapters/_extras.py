"""The error for an optional library that is not installed."""

import hmpc


class MissingExtra(hmpc.Error, ImportError):
    def __init__(self, extra: str) -> None:
        super().__init__(f'This adapter needs {extra}. Install it with: pip install "hmpc[{extra}]"')
