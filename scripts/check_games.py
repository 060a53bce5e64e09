"""Solve games from files to an exploitability of 1e-7 of their payoff range, in float64.

A text file holds one matrix of the row player's payoffs; add `=VALUE` to its path to check a known
value. A JSON file maps names to `{"payoff": [[...]], "value": "p/q"}`. A folder holds .efg files, which need
the extra `gambit`, and a values.json whose "values" give each one's value, or words of its refusal.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

import torchcert as tc


def read(argument: str) -> Iterator[tuple[str, np.ndarray, Fraction | None, float]]:
    """Each game's name, payoffs, known value, and the rounding of that value as written."""
    name, _, value = argument.partition("=")
    if name.endswith(".json"):
        for title, game in json.loads(Path(name).read_text()).items():
            yield title, np.array(game["payoff"], float), Fraction(game["value"]), 0.0
    else:
        yield Path(name).stem, np.loadtxt(name, ndmin=2), Fraction(value) if value else None, 1e-13


def check_trees(folder: Path) -> bool:
    """At the default tolerance."""
    failed = False
    for name, expected in json.loads((folder / "values.json").read_text())["values"].items():
        try:
            result = tc.ExtensiveGame(tc.GameTree.from_gambit(folder / name))()
        except ValueError as error:
            good, found = str(expected) in str(error), str(error)
        else:
            lower, upper = result.lower.item(), result.upper.item()
            is_unknown = "no reference" in str(expected) and lower <= upper
            good = is_unknown or (bool(result.converged) and lower - 1e-10 <= expected <= upper + 1e-10)
            found = f"[{lower:.13g}, {upper:.13g}]"
        print(f"{name}: {found}  {'ok' if good else 'FAILED'}")
        failed |= not good
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    files = parser.parse_args().files
    failed = sum(check_trees(Path(file)) for file in files if Path(file).is_dir()) > 0
    for name, payoff, value, rounding in (g for file in files if not Path(file).is_dir() for g in read(file)):
        result = tc.ZeroSumGame(tol=1e-7 * max(np.ptp(payoff), 1e-6))(payoff)
        lower, upper = result.lower.item(), result.upper.item()
        good = bool(result.converged) and (value is None or lower - rounding <= value <= upper + rounding)
        print(
            f"{name:10} [{lower:.10f}, {upper:.10f}] in {int(result.iterations):4} steps  "
            f"{'ok' if good else 'FAILED'}"
        )
        failed |= not good
    sys.exit(failed)


if __name__ == "__main__":
    main()
