"""What a whole-solve kernel is asked and what it reports: tensors outside it, and its own types inside."""

from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

Number = TypeVar("Number")


class ScalingTask(NamedTuple, Generic[Number]):
    """The first five are those of a scaling `Attempt`."""

    reg: Number
    temperature: Number
    cold_temperature: Number
    stage_error: Number
    goal: Number
    gap_per_error: Number
    rho: Number
    """The KL penalty on the columns, if they have one."""
    extent: Number
    budget: Number


class ScalingReport(NamedTuple, Generic[Number]):
    temperature: Number
    estimate: Number
    stalled: Number
    steps: Number


class GameTask(NamedTuple, Generic[Number]):
    row_temperature: Number
    col_temperature: Number
    goal: Number
    proximal: Number
    budget: Number


class GameReport(NamedTuple, Generic[Number]):
    estimate: Number
    proximal: Number
    stalled: Number
    steps: Number


class BarrierGiven(NamedTuple):
    """A correlated equilibrium's dual, and an interior point of it."""

    gains: Any
    """`(batch, deviations, profiles)`"""
    bonus: Any
    allowed: Any
    duals: Any
    slacks: Any
    barrier: Any
    share: Any
    last_barrier: Any
    budget: Any


class BarrierFound(NamedTuple):
    duals: Any
    steps: Any


class Ending(IntEnum):
    """How a certifying kernel leaves an instance. The first two are statuses, and final."""

    CONVERGED = 0
    MAX_ITER = 1
    NEEDS_ROWS = 8
    NEEDS_DOUBLE = 9
    """These two go on to another kernel."""
    UNFINISHED = 10
    """The driver goes on from the kernel's candidate."""
    UNUSUAL = 11
    """The driver starts afresh."""


class Advice(IntEnum):
    """What a kernel has noticed of the masks. These bits of its notes follow the endings'."""

    PADDING_GETS_MASS = 13
    PAIRS_GET_NONE = 14


class Fallback(IntEnum):
    """What becomes of an instance that the kernels cannot end."""

    HOST = 0
    NAN = 1
    ROUGH = 2
    """With these two the host does not wait. They say what a gradient that may be off is replaced with."""


class Limits(NamedTuple):
    budget: int
    """The steps after which the driver takes over."""
    max_iter: int
    may_finish: bool = False
    """Whether a Nash game gets pivots, and a slow search gets Newton steps."""
    may_sharpen: bool = False
    """Whether a game with temperatures gets Newton steps."""
    fallback: Fallback = Fallback.HOST


class Outcomes(NamedTuple, Generic[Number]):
    """The fields of an `Outcome`, with an `Ending` for its status."""

    value: Number
    lower: Number
    upper: Number
    gap: Number
    tol: Number
    converged: Number
    status: Number
    iterations: Number
    distance: Number
    finishing_steps: Number


class TransportGiven(NamedTuple, Generic[Number]):
    """The fields of a transport problem's `Inputs`."""

    cost: Number
    a: Number
    b: Number
    reg: Number
    tol: Number
    error: Number
    rho_rows: Number
    rho_columns: Number
    mass: Number
    init: Number
    tightness: Number
    relative_error: Number
    is_self: Number
    mass_slack: Number


class TransportFound(NamedTuple, Generic[Number]):
    f: Number
    g: Number
    temperature: Number
    transport_cost: Number
    plan: Number
    marginal_error: Number


class PlanSeeds(NamedTuple, Generic[Number]):
    """A problem, its solution, and the loss's slopes in the plan and in the value."""

    cost: Number
    a: Number
    b: Number
    reg: Number
    tol: Number
    error: Number
    rho_rows: Number
    rho_columns: Number
    mass: Number
    status: Number
    f: Number
    g: Number
    plan: Number
    on_plan: Number
    on_value: Number


class PlanGradient(NamedTuple, Generic[Number]):
    cost: Number


class GameGiven(NamedTuple, Generic[Number]):
    """The fields of a game's `Inputs`."""

    payoff: Number
    row_temperature: Number
    col_temperature: Number
    tol: Number
    row_mask: Number
    col_mask: Number
    init_row: Number
    init_col: Number


class GameFound(NamedTuple, Generic[Number]):
    row: Number
    col: Number
    exploitability: Number
    centre: Number
    scale: Number
    row_gains: Number
    col_gains: Number


class GameSeeds(NamedTuple, Generic[Number]):
    """An equilibrium, and the loss's slopes in it, of which any may be `None`."""

    payoff: Number
    row_temperature: Number
    col_temperature: Number
    status: Number
    row: Number
    col: Number
    centre: Number
    scale: Number
    row_gains: Number
    col_gains: Number
    on_value: Number
    on_row: Number
    on_col: Number
    on_exploitability: Number
    on_row_gains: Number
    on_col_gains: Number
    wants_temperatures: Number


class GameGradient(NamedTuple, Generic[Number]):
    payoff: Number
    row_temperature: Number
    col_temperature: Number


class MarketGiven(NamedTuple, Generic[Number]):
    valuations: Number
    budgets: Number
    supplies: Number
    smoothing: Number
    tol: Number
    init: Number


class MarketFound(NamedTuple, Generic[Number]):
    prices: Number
    allocation: Number
    log_prices: Number
    temperature: Number


class MarketSeeds(NamedTuple, Generic[Number]):
    """A smoothed market, its solution, and the loss's slopes in that, of which any may be `None`."""

    valuations: Number
    budgets: Number
    supplies: Number
    smoothing: Number
    tol: Number
    status: Number
    log_prices: Number
    on_value: Number
    on_prices: Number
    on_allocation: Number


class MarketGradient(NamedTuple, Generic[Number]):
    valuations: Number


class DivergenceTerms(NamedTuple, Generic[Number]):
    """The first seven have the cross term's outcome and then each self term's, along their last dimension."""

    values: Number
    lowers: Number
    uppers: Number
    tols: Number
    statuses: Number
    steps: Number
    finishing: Number
    unit: Number
    """`reg` times the mass."""
    asked: Number
    """The caller's `tol`."""
    floor_value: Number | None = None
    floor_lower: Number | None = None


class DivergenceFound(NamedTuple, Generic[Number]):
    tightness: Number
    """That the terms need."""
    needs: Number
    """2 for tighter terms than the usual, or else 1 for a report, or else 0."""


class AssignmentGiven(NamedTuple, Generic[Number]):
    cost: Number
    tol: Number
    row_mask: Number
    col_mask: Number


class AssignmentFound(NamedTuple, Generic[Number]):
    col_of_row: Number
    row_of_col: Number


class ProgramGiven(NamedTuple, Generic[Number]):
    """The dense fields of a program's `Inputs`. Going backward, `init` and its duals are the solution."""

    q: Number
    tol: Number
    Q: Number
    G: Number
    h: Number
    A: Number
    b: Number
    lo: Number
    hi: Number
    init: Number
    init_duals: Number
    equations: Any
    rows: Any
    allowed: Any
    """The largest backward error that counts."""


class ProgramFound(NamedTuple, Generic[Number]):
    x: Number
    duals: Number
    backward_error: Number
    error_bound: Number


class ProgramSeeds(NamedTuple, Generic[Number]):
    status: Number
    on_x: Number
    on_duals: Number


class ProgramAdjoint(NamedTuple, Generic[Number]):
    """The fields of a program's `Adjoint`."""

    x: Number
    duals: Number
    reaction: Number
    slope: Number


class KernelResult(NamedTuple, Generic[Number]):
    outcomes: Outcomes
    found: Number
    endings: set[Ending]
    """Those that occur."""
    advice: tuple[Advice, ...] = ()


class KernelGradient(NamedTuple, Generic[Number]):
    gradient: Number
    left: Tensor | None
    """The instances that torch has to do again, if there are any."""


class TreeLevels(NamedTuple, Generic[Number]):
    """One player's tree, as indices that the batch shares. Sets and sequences come level by level."""

    depth: Any
    sets: Any
    sequences: Any
    leaves: Any
    """These four are counts."""
    levels: Number
    """The first set of each, and the end of the last. The next three likewise say where lists begin."""
    starts: Number
    child_starts: Number
    leaf_starts: Number
    children: Number
    leaf_order: Number
    partners: Number
    """By sequence: the sets that it leads to, its leaves, and the other player's sequences at those."""
    above: Number
    owners: Number
    """Each sequence's parent, and its set."""
    places: Number
    """The sequence of each leaf."""


class TreeGiven(NamedTuple, Generic[Number]):
    """The fields of a tree's `Inputs`. Going backward, the two guesses are the policies."""

    payoffs: Number
    row_temperature: Number
    col_temperature: Number
    tol: Number
    chance: Number
    init_row: Number
    init_col: Number
    roundings: Any
    bearable: Any
    """How far a reply may be from what it answers, at the default tolerance."""


class TreeFound(NamedTuple, Generic[Number]):
    row: Number
    col: Number
    row_policy: Number
    col_policy: Number
    exploitability: Number


class TreeSeeds(NamedTuple, Generic[Number]):
    status: Number
    on_value: Number
    on_row: Number
    on_col: Number
    on_row_policy: Number
    on_col_policy: Number


class TreeGradient(NamedTuple, Generic[Number]):
    payoffs: Number
