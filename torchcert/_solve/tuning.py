"""The constants of the iterations, which the torch path and every kernel share."""

STEP_CAP = 3.0
"""The longest scaling step, in units of `reg`. Uncapped steps diverge on peaked histograms."""

DRIFT = 12.0
"""How far potentials may move, in units of `reg`, before the stored kernel is rebuilt."""

ANNEALING = 4.0
"""The ratio between successive levels of regularisation."""

LEVEL_ERROR = 3.0
"""A level is done at a marginal error of this many times its `reg` over the cost's range."""

COLD_ERROR = 1.0
"""A warm start with a larger marginal error is thrown away."""

STALL_ERROR = 100.0
STALL_STEPS = 64
"""An error within `STALL_ERROR` roundings of zero that has not fallen for so many steps has stalled."""

WEIGHT_GROWTH = 1.1
LARGEST_WEIGHT = 0.9
"""The adaptive weight grows by this factor after each accepted step, up to this limit."""

RECENTRE = 0.6
"""A proximal round of a game ends when its residual is this share of the distance moved."""

PROXIMAL_WEIGHT = 0.1
"""The first proximal weight of a game with unit payoff range."""

GAME_STALL_ERROR = 16.0
"""Like `STALL_ERROR`, for a game's gap."""
