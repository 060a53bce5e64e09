"""The constants of `_solve/tuning.py`, in the form that Triton can read."""

from triton.language import constexpr

from ..._solve import tuning

SINGLE_UNIT, SINGLE_FLOOR, SINGLE_NEGLIGIBLE = map(constexpr, tuning.SINGLE)
DOUBLE_UNIT, DOUBLE_FLOOR, DOUBLE_NEGLIGIBLE = map(constexpr, tuning.DOUBLE)
PROGRESS = constexpr(tuning.PROGRESS)
STALL_ERROR = constexpr(tuning.STALL_ERROR)
STALL_STEPS = constexpr(tuning.STALL_STEPS)
GAME_STALL_ERROR = constexpr(tuning.GAME_STALL_ERROR)
STEP_CAP = constexpr(tuning.STEP_CAP)
DRIFT = constexpr(tuning.DRIFT)
ANNEALING = constexpr(tuning.ANNEALING)
STAGE_ERROR = constexpr(tuning.STAGE_ERROR)
COLD_ERROR = constexpr(tuning.COLD_ERROR)
VALUE_NOISE = constexpr(tuning.VALUE_NOISE)
PLAIN_STEPS = constexpr(tuning.PLAIN_STEPS)
AUDIT_INTERVAL = constexpr(tuning.AUDIT_INTERVAL)
PENALTY_GAP = constexpr(tuning.PENALTY_GAP)
WEIGHT_GROWTH = constexpr(tuning.WEIGHT_GROWTH)
LARGEST_WEIGHT = constexpr(tuning.LARGEST_WEIGHT)
LEAST_WEIGHT = constexpr(tuning.LEAST_WEIGHT)
FIRST_WEIGHT = constexpr(tuning.FIRST_WEIGHT)
ROUND_INTERVAL = constexpr(tuning.ROUND_INTERVAL)
RECENTRE = constexpr(tuning.RECENTRE)
PROXIMAL_WEIGHT = constexpr(tuning.PROXIMAL_WEIGHT)
LEAST_PROXIMAL_WEIGHT = constexpr(tuning.LEAST_PROXIMAL_WEIGHT)
SLOW_ROUND = constexpr(tuning.SLOW_ROUND)
FAST_ROUND = constexpr(tuning.FAST_ROUND)
