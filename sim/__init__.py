"""Experiments with the controller: closed-loop runs over a simulated network."""

from sim._files.result import Result
from sim._inspect import check, plan
from sim._network.channel import Network
from sim._run import run
from sim._study import study

__all__ = ["Network", "Result", "check", "plan", "run", "study"]
