"""The sets that a `ConvexLayer` minimises over."""

from .balls import Ball, L1Ball
from .base import Domain
from .boxes import Box, L1Box
from .polyhedron import Polyhedron
from .product import Product
from .simplices import CappedSimplex, Simplex
from .spectraplex import Spectraplex

__all__ = [
    "Ball",
    "Box",
    "CappedSimplex",
    "Domain",
    "L1Ball",
    "L1Box",
    "Polyhedron",
    "Product",
    "Simplex",
    "Spectraplex",
]
