"""The constants of the iterations, which the torch path and every kernel share."""

from typing import NamedTuple


class Precision(NamedTuple):
    """What a kernel matrix of one dtype can resolve."""

    unit: float
    floor: float
    """Exponents are clamped here, relative to their row's largest: denormals make products 13x slower."""
    negligible: float
    """Columns with less than this share of the mass are left alone, as the clamp hides them."""


SINGLE = Precision(unit=2.0**-24, floor=-50.0, negligible=1e-13)
DOUBLE = Precision(unit=2.0**-53, floor=-300.0, negligible=1e-30)

# Stalls

PROGRESS = 0.9
"""An error has made progress once it falls to this share of its least so far."""

STALL_ERROR = 100.0
STALL_STEPS = 64
"""An error within `STALL_ERROR` roundings of zero that has made no progress for so many steps has stalled."""

GAME_STALL_ERROR = 16.0
"""Like `STALL_ERROR`, for a game's gap."""

# Matrix scaling

STEP_CAP = 3.0
"""The longest step, in units of the temperature. Uncapped steps diverge on peaked histograms."""

DRIFT = 12.0
"""How far potentials may move, in units of the temperature, before the stored kernel is rebuilt."""

ANNEALING = 4.0
"""The ratio between the temperatures of successive stages."""

STAGE_ERROR = 3.0
"""A stage ends at an error of this times its temperature over the cost's range, or of the attempt's limit."""

COLD_ERROR = 1.0
"""A warm start with a larger marginal error is thrown away."""

VALUE_NOISE = 64.0
"""The dual value has fallen only if it did so by this many roundings."""

PLAIN_STEPS = 8
"""The steps without momentum that follow such a fall."""

AUDIT_INTERVAL = 16
"""The steps between a kernel's evaluations of the dual value, which take a logarithm per row."""

PENALTY_GAP = 1.3
"""A KL penalty's gap over its chi-squared estimate, with a margin."""

SYMMETRIC_STEPS = 48
"""Each step between a measure and itself about halves the error, so by then it is at rounding."""

FIRST_TEMPERATURE = 0.01
"""Annealing starts at this share of the cost's range."""

USUAL_STAGE_ERROR = 0.05

MOVED_SHARE = 0.19
"""Of the cost's range: what a unit of marginal error adds to the gap, among many columns."""

FLOAT32_LOG_MASS = 14.0
"""Beyond this logarithm of the total mass, a float32 plan nears overflow or underflow."""

WILDEST_POTENTIAL = 1e60
"""A larger entry of a potential is no usable number."""

# Transport

TYPICAL_GAP, LEAST_GAP, LARGEST_GAP = 1e-5, 1e-3, 1e-2
"""The default `tol` per unit of fixed mass: the first times a typical cost, within the others times `reg`."""

PENALISED_GAP = 1e-6
"""The same under a penalty, in units of `min(rho, sqrt(rho reg))`. That gap is quadratic in the error."""

MARGINAL_ERROR = 1e-3
"""The most that the default allows. As a rule its gap asks for less."""

OUTPUT_ERROR = 4e-3
"""What the default allows in `value` and `transport_cost`, by the search's estimate."""
VALUE_ROUNDINGS = 8
"""Of the passes' dtype, times `reg`: the noise in a value."""
LEAST_OUTPUT, LEAST_VALUE = 1e-12, 1e-13
"""Over the largest cost, and over `reg`: errors that the default allows in an output of any size."""
PENALISED_REACH = 30.0
"""In units of `rho`. A point whose costs are all greater gets next to no mass."""
ROUNDED_ERROR = 4e-7, 3e-15
"""The marginal errors at which a float32 and a float64 plan are feasible to rounding."""

NEGLIGIBLE_WEIGHT = 1e-10
"""The solver cannot find the potential of a point with less than this share of the mass."""

LEAST_MASK, MASK_GAP, MASK_SPREAD = 5e3, 30.0, 4.0
"""A constant that a caller adds or fills in as a mask is over the first, and over the second times the range
of the other costs. Its entries differ by under the third times that range, which an outlier's do not."""

GARBAGE_POTENTIAL = 1e29
"""A potential this large at a point without weight comes from the padding, not from a cost."""

FURTHEST_POTENTIAL = 1e3
"""In units of the problem's scale. No optimum is so far out, and the plan there would lose its digits."""

# Divergences

USUAL_TIGHTNESS = 0.4
"""The default's for the terms, whose gradients always cancel in part."""

CLOSE_MEASURES = 2e-3
"""A divergence under this share of `reg` times the mass needs tighter terms than the default's."""

TIGHTEST_TERMS = 2e-3
"""Gradients that are smaller still, beside their natural size, are only held to that."""

TERMS_MARGIN = 0.505
"""A divergence's default `tol`, over the sum of its terms' with the cross term's twice."""

# Assignment

ASSIGNMENT_GAP = 8
"""The default `tol`, over the allowance. The rest is for the rounding that the potentials have gathered."""

DWARFING_COST = 1e9
"""A matched cost so many times the others would take their digits from the potentials."""

# Markets

MARKET_GAP = 1e-6
"""The default `tol` per unit of money and of smoothing."""

EXCESS_DEMAND = 3e-4
"""The most that the default allows for any good, relative to its revenue."""

MARKET_MARGIN = 30.0
"""As a rule a gap so many times under the default brings the excess demand within its limit."""

FIRST_SMOOTHING = 0.1

# Point clouds

NARROW_DIMS = 4
"""Up to here most pairs can be skipped. In more dimensions, a matrix product gives their distances."""

NEAR = 1 / 8
"""Points closer than this share of their distance from the centre get no distance from a product."""

COINCIDENT = 1e-11
"""Points closer than this share have no direction between them."""
DWARFING_POTENTIALS = 1e7
"""Over `reg`. Beyond it a stored plan has more digits than the potentials can give it."""
GRADIENT_ERROR = 2e-3
"""An estimated relative error that is safely within the promise."""
SOLVE_ERROR = 3e-6, 1e-12
"""What a linear solve leaves in float32 and in float64, as a marginal error."""
CANCELLED = 0.1
"""A gradient that keeps less than this share of its terms shows a sparse plan, with long paths."""
SHIFT_SHARE = 0.05
"""How much the adjoint's shifts count among a gradient's terms. Long paths alone make them larger."""

# Games

QUANTAL_GAP, ONE_SIDED_GAP = 1e-6, 5e-6
"""Where strategies are right to a fraction of 1%, over the lower of two temperatures, or over the one."""

TOLERATED_GAP = 4
"""Times that gap, where rounding keeps a search from reaching it."""

LOGIT_MISFIT = 3e-4
"""After a Newton step, the most that a strategy's logarithms may differ from those of the reply."""
LOGIT_STEPS = 6
COLDEST_LOGITS = 1e-4
"""Over the payoffs' range. At a lower temperature, rounding alone can make a greater misfit."""
LIGHT_ACTION = 1e-6
"""The gap says next to nothing of the logarithm of a smaller probability."""
FAR_PAYOFF = 1e5
"""Payoffs so many times further out than what is at stake do not set the scale."""
NASH_FIRST_GOAL = 1e-5
"""Over the payoffs' range. Most supports can be told from there."""

FLOAT32_GAP, FLOAT32_SMOOTH_GAP = 1e-6, 1e-11
"""The least gaps that a float32 matrix of unit range reaches: as a rule, and with two temperatures."""

WEIGHT_GROWTH = 1.1
LARGEST_WEIGHT = 0.9
"""The adaptive weight grows by this factor after each accepted step, up to this limit."""

LEAST_WEIGHT = 1e-9
"""A step of this weight is always kept, since only rounding can fail it."""

FIRST_WEIGHT = 0.5
"""Also the largest with which a proximal round starts."""

ROUND_INTERVAL = 4
"""The steps between a kernel's tests for the end of a proximal round."""

RECENTRE = 0.6
"""A proximal round ends when its residual is this share of the distance moved."""

PROXIMAL_WEIGHT = 0.1
LEAST_PROXIMAL_WEIGHT = 1e-12
"""The first proximal weight of a game with unit payoff range, and the least."""

TREE_PROXIMAL_WEIGHT = 0.3
"""The first of a game tree, where it multiplies what is at stake in each information set."""

LEAST_STAKE, LEAST_STAKE_SHARE = 1e-30, 1e-6
"""The second is of the largest stake."""

SLOW_ROUND, FAST_ROUND = 2.0, 5.0
"""The proximal weight halves if a round divides the gap by less than the first, and grows by half if by
more than the second."""

PIVOTED_ENTRIES = 2**16
"""The most of a Nash game that simplex pivots finish. A larger tableau leaves the cache."""

LEAST_PIVOT, LEAST_FIRST_PIVOT = 1e-9, 1e-3
"""The second holds while the guessed support enters, where a pivot can be passed over."""

PIVOT_CRUMB = 1e-14
"""A smaller probability, or perturbation, is the rounding of a zero."""

PIVOTS_PER_ACTION = 4

STRATEGY_ERROR = 1e-12
"""What pivots may leave in an exact strategy, before it is rounded to the working dtype."""

DEGENERATE_SHIFT = 0.1
"""A game counts as degenerate if errors that small in its payoffs can move a probability by this much."""

# Quadratic programs

LEAST_BACKWARD_ERROR, DATA_ROUNDINGS = 1e-9, 8
"""A bound counts if it holds for data within the first of those given, or so many of their own roundings."""

PROGRAM_GAP = 8
"""The default tolerance, in units of that error times the objective's terms."""

# Correlated equilibria

BARRIER_LEAD = 100.0
"""The barrier stays within this factor of the one that suits the duals."""

BARRIER_RELAXATION = 1e-2
"""Of the barrier, which every deviation may gain besides. It keeps the duals finite if there is no room."""

BARRIER_PATIENCE, SMALL_BARRIER = 60, 1e-7
"""So many steps without a fall, under the second, mean rounding. Above it they are a slow way round."""

BONUS_STAGE, STAGE_MISFIT = 3.0, 3.0
"""The welfare grows by the first factor once the duals suit the barrier to within the second."""

DUAL_DAMPING, TO_BOUNDARY, MOST_BACKTRACKS = 1e-14, 0.995, 30
