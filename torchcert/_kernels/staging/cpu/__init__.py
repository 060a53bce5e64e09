"""The CPU as a target: a worker is a thread, and its lanes are those of a vector."""

from .launch import Thread, launch
from .target import LANES
from .threads import Workers

__all__ = ["LANES", "Thread", "Workers", "launch"]
