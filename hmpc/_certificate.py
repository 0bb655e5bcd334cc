"""Certificates."""

from hmpc._engine import Engine
from hmpc._problem import Problem


class Certificate: ...


def certify(engine: Engine, problem: Problem) -> Certificate:
    return Certificate()
