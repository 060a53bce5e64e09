"""Game trees, from plain Python, OpenSpiel or Gambit."""

from .markov import MarkovModel
from .nodes import Chance, Decision
from .tree import GameTree

__all__ = ["Chance", "Decision", "GameTree", "MarkovModel"]
