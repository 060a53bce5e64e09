"""An NVIDIA GPU as a target: a worker is a block, and its lanes are the block's threads.

Every branch is taken by a whole block, and a lane's own conditions only predicate its loads and stores.
"""

from .driver import Card, card_of
from .launch import Blocks, Kernel, Launch, prepare
from .target import WARP

__all__ = ["WARP", "Blocks", "Card", "Kernel", "Launch", "card_of", "prepare"]
