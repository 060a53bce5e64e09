"""PyTorch layers that solve a convex problem and return bounds that provably hold its optimum."""

from . import methods
from .batching import solve_in_chunks, solve_sharded
from .costs import Grid, PointCloud, SparseCost
from .domains import (
    Ball,
    Box,
    CappedSimplex,
    Domain,
    L1Ball,
    L1Box,
    Polyhedron,
    Product,
    Simplex,
    Spectraplex,
)
from .layers.assignment import Assignment, AssignmentResult
from .layers.barycentre import BarycentreResult, WassersteinBarycentre
from .layers.base import CertifiedLayer, Select
from .layers.convex import ConvexLayer, ConvexResult
from .layers.correlated import CorrelatedEquilibrium, CorrelatedResult
from .layers.divergence import DivergenceResult, SinkhornDivergence
from .layers.extensive import ExtensiveGame, ExtensiveGameResult
from .layers.game import GameResult, ZeroSumGame
from .layers.market import FisherMarket, MarketResult
from .layers.markov import MarkovGame, MarkovGameResult
from .layers.program import ProgramResult, QuadraticProgram
from .layers.transport import EntropicOT, TransportResult
from .plotting import plot_bounds
from .result import History, Result
from .status import ConvergenceError, ConvergenceWarning, Status
from .training import Monitor, StoppingRule, Summary, ToleranceRule
from .trees import Chance, Decision, GameTree, MarkovModel

__version__ = "0.3.0"

__all__ = [
    "Assignment",
    "AssignmentResult",
    "Ball",
    "BarycentreResult",
    "Box",
    "CappedSimplex",
    "CertifiedLayer",
    "Chance",
    "ConvergenceError",
    "ConvergenceWarning",
    "ConvexLayer",
    "ConvexResult",
    "CorrelatedEquilibrium",
    "CorrelatedResult",
    "Decision",
    "DivergenceResult",
    "Domain",
    "EntropicOT",
    "ExtensiveGame",
    "ExtensiveGameResult",
    "FisherMarket",
    "GameResult",
    "GameTree",
    "Grid",
    "History",
    "L1Ball",
    "L1Box",
    "MarketResult",
    "MarkovGame",
    "MarkovGameResult",
    "MarkovModel",
    "Monitor",
    "PointCloud",
    "Polyhedron",
    "Product",
    "ProgramResult",
    "QuadraticProgram",
    "Result",
    "Select",
    "Simplex",
    "SinkhornDivergence",
    "SparseCost",
    "Spectraplex",
    "Status",
    "StoppingRule",
    "Summary",
    "ToleranceRule",
    "TransportResult",
    "WassersteinBarycentre",
    "ZeroSumGame",
    "methods",
    "plot_bounds",
    "solve_in_chunks",
    "solve_sharded",
]
