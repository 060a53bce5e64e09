"""A primal active-set method for small quadratic programs on a box, with an L1 penalty and a fixed sum.

It minimises `<slope, u - x> + (u - x)^T H (u - x) / 2 + alpha |u|^2 / 2 + sum weight |u - centre|` from the
feasible `x`. One coordinate is fixed or freed at a time, and the Cholesky factor of the free ones follows.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray, float64, int32, int64, njit, types

from ..compiling import c_function
from ..fused.layouts import AlongRows
from ..staging import F64, I64, constant
from ..staging.cpu import Thread

POINT, SLOPE, ALPHA, DAMPING, LO, HI, WEIGHT, CENTRE = range(8)
"""The rows of an instance's vectors. The first two are updated in place."""

_WORK_VECTORS = 6
"""Each thread has so many beside its factor: three for `_minimise`, and three for its `Face`."""

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_ROUNDING = 4e-15
"""A multiplier of the wrong sign within this share of its terms is left alone."""

step = njit(_nrt=False, **_OPTIONS)
"""Steps allocate nothing, and counting references to every row that they view would triple their time."""


class Arguments(NamedTuple):
    size: Any
    n: Any
    balanced: Any
    """Whether the sum is fixed."""
    solver: Any
    """The address of `instance_solver`."""
    hessians: Any
    vectors: Any
    solved: Any


class Program(NamedTuple):
    hessian: np.ndarray
    alpha: float
    damping: np.ndarray
    """Added to the diagonal in the factor only, so that flat directions run to a limit."""
    coupling: float
    """Added to every entry in the factor. With a fixed sum it changes no step, but aids a flat one."""
    lo: np.ndarray
    hi: np.ndarray
    weight: np.ndarray
    centre: np.ndarray


class Face(NamedTuple):
    """The free coordinates in the factor's order, each with the segment of the penalty that it is on."""

    members: np.ndarray
    factor: np.ndarray
    is_free: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    tilt: np.ndarray


@step
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += first[k] * second[k]
    return total


@step
def _free(program: Program, face: Face, count: int, i: int, above: bool) -> None:
    """Append coordinate `i`, on the side of the kink that `above` says."""
    kinked, kink = program.weight[i] > 0, min(max(program.centre[i], program.lo[i]), program.hi[i])
    face.floor[i] = kink if kinked and above else program.lo[i]
    face.ceiling[i] = kink if kinked and not above else program.hi[i]
    face.tilt[i] = program.weight[i] if above else -program.weight[i]
    face.members[count], face.is_free[i], row = i, True, face.factor[count]
    for k in range(count):
        entry = program.hessian[i, face.members[k]] + program.coupling
        row[k] = (entry - _dot(row, face.factor[k], k)) / face.factor[k, k]
    pivot = program.hessian[i, i] + program.alpha + program.coupling - _dot(row, row, count)
    row[count] = math.sqrt(max(pivot, 0.0) + program.damping[i])


@step
def _fix(face: Face, count: int, position: int) -> None:
    """Remove a member, and rotate the factor back to a triangle."""
    factor = face.factor
    face.is_free[face.members[position]] = False
    for k in range(position, count - 1):
        face.members[k] = face.members[k + 1]
        for j in range(k + 2):
            factor[k, j] = factor[k + 1, j]
    for k in range(position, count - 1):
        radius = math.hypot(factor[k, k], factor[k, k + 1])
        cosine, sine = factor[k, k] / radius, factor[k, k + 1] / radius
        for j in range(k, count - 1):
            left, right = factor[j, k], factor[j, k + 1]
            factor[j, k], factor[j, k + 1] = cosine * left + sine * right, cosine * right - sine * left


@step
def _direction(
    face: Face,
    count: int,
    slope: np.ndarray,
    multiplier: float,
    balanced: bool,
    move: np.ndarray,
    ones: np.ndarray,
) -> float:
    """Write the step to the minimiser on the face into `move`, and return the sum's multiplier there."""
    factor = face.factor
    for k in range(count):
        i = face.members[k]
        move[k] = (-(slope[i] + face.tilt[i] + multiplier) - _dot(factor[k], move, k)) / factor[k, k]
        if balanced:
            ones[k] = (1 - _dot(factor[k], ones, k)) / factor[k, k]
    if balanced and count:
        change = _dot(ones, move, count) / _dot(ones, ones, count)
        multiplier += change
        for k in range(count):
            move[k] = (move[k] - change * ones[k]) * (count > 1)
    for k in range(count - 1, -1, -1):
        row, length = factor[k], move[k] / factor[k, k]
        move[k] = length
        for j in range(k):
            move[j] -= row[j] * length
    if (
        balanced and count
    ):  # a flat coordinate magnifies the multiplier's rounding, which must not move the sum
        flattest, excess = 0, 0.0
        for k in range(count):
            flattest, excess = k if factor[k, k] < factor[flattest, flattest] else flattest, excess + move[k]
        move[flattest] -= excess
    return multiplier


@step
def _advance(
    program: Program, face: Face, count: int, move: np.ndarray, u: np.ndarray, slope: np.ndarray
) -> int:
    """Go as far as the limits allow. Returns the position of the member that stops the step, or -1."""
    length, blocking = 1.0, -1
    for k in range(count):
        i = face.members[k]
        room = (face.ceiling[i] if move[k] > 0 else face.floor[i]) - u[i]
        if abs(room) < length * abs(move[k]):
            length, blocking = abs(room / move[k]), k
    for k in range(count):
        i = face.members[k]
        target = min(max(u[i] + length * move[k], face.floor[i]), face.ceiling[i])
        if k == blocking:
            target = face.ceiling[i] if move[k] > 0 else face.floor[i]
        change, u[i], row = target - u[i], target, program.hessian[i]
        for j in range(len(u)):
            slope[j] += change * row[j]
        slope[i] += change * program.alpha
    return blocking


@step
def _most_attractive(
    program: Program, face: Face, u: np.ndarray, slope: np.ndarray, multiplier: float, noise: np.ndarray
) -> tuple[int, bool]:
    """The fixed coordinate that gains the most by moving, or -1, and on which side of its kink."""
    best, choice, above = 0.0, -1, False
    for i in range(len(u)):
        if face.is_free[i]:
            continue
        for sign in (1.0, -1.0):
            side = u[i] > program.centre[i] or (u[i] == program.centre[i] and sign > 0)
            gain = -sign * (slope[i] + multiplier + (program.weight[i] if side else -program.weight[i]))
            can_move = u[i] < program.hi[i] if sign > 0 else u[i] > program.lo[i]
            if can_move and gain > noise[i] + _ROUNDING * abs(multiplier):
                score = gain / math.sqrt(program.damping[i])
                if score > best:
                    best, choice, above = score, i, side
    return choice, above


@step
def _minimise(
    program: Program, face: Face, balanced: bool, u: np.ndarray, slope: np.ndarray, scratch: np.ndarray
) -> bool:
    """Move `u` to the minimiser, and say whether it got there."""
    move, ones, noise, count, multiplier, refined = scratch[0], scratch[1], scratch[2], 0, 0.0, False
    for i in range(len(u)):
        face.is_free[i] = False
        noise[i] = _ROUNDING * (abs(slope[i]) + program.weight[i] + program.hessian[i, i] * abs(u[i]))
        if program.lo[i] < u[i] < program.hi[i] and (program.weight[i] == 0 or u[i] != program.centre[i]):
            _free(program, face, count, i, u[i] > program.centre[i])
            count += 1
    for _ in range(10 * len(u) + 50):
        multiplier = _direction(face, count, slope, multiplier, balanced, move, ones)
        if not math.isfinite(_dot(move, move, count)):
            return False
        blocking = _advance(program, face, count, move, u, slope)
        if blocking >= 0:
            _fix(face, count, blocking)
            count, refined = count - 1, False
            continue
        choice, above = _most_attractive(program, face, u, slope, multiplier, noise)
        if choice >= 0:
            _free(program, face, count, choice, above)
            count, refined = count + 1, False
        elif refined:
            return True
        else:  # one more step takes out the damping
            refined = True
    return False


@step
def _least_curvature(hessian: np.ndarray) -> float:
    least = math.inf
    for i in range(len(hessian)):
        least = min(least, hessian[i, i]) if hessian[i, i] > 0 else least
    return least if least < math.inf else 0.0


@functools.cache
def instance_solver() -> Any:
    """This method is scalar code, so it is plain Numba."""

    def solve(n: int, balanced: int, matrix: Any, vectors: Any, floats: Any, integers: Any) -> bool:
        hessian, own = carray(matrix, (n, n)), carray(vectors, (CENTRE + 1, n))
        work, members = carray(floats, (n + _WORK_VECTORS, n)), carray(integers, (2, n))
        face = Face(members[0], work[_WORK_VECTORS:], members[1], work[3], work[4], work[5])
        coupling = _least_curvature(hessian) if balanced else 0.0
        program = Program(
            hessian, own[ALPHA, 0], own[DAMPING], coupling, own[LO], own[HI], own[WEIGHT], own[CENTRE]
        )
        return _minimise(program, face, balanced > 0, own[POINT], own[SLOPE], work)

    doubles = types.CPointer(float64)
    return c_function(solve, int32(int64, int64, doubles, doubles, doubles, types.CPointer(int64)))


def solve_programs(run: Thread, given: Arguments) -> None:
    layout, n = AlongRows(run), given.n
    scratch = run.allocate(F64, lambda: (n + _WORK_VECTORS) * n), run.allocate(I64, lambda: 2 * n)
    for _ in layout.instances(constant(0), given.size):
        own = (buffer.pointer + buffer.place(layout.instance) for buffer in (given.hessians, given.vectors))
        layout.write(given.solved, run.call(given.solver, n, given.balanced, *own, *scratch))
