"""Solve the programs in a folder at default settings, and check their bounds against the known optima.

Each .mat file has `P`, `q`, `A`, `l` and `u`, for `min x^T P x / 2 + q^T x` with `l <= A x <= u`, as the
Maros-Meszaros set is usually stored. values.json maps each name to its optimum. It needs SciPy.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import torchcert as tc

_INFINITE, _PUBLISHED_DIGITS = 9e19, 1e-6


def read(path: Path) -> tuple:
    """The layer's arguments. The last `n` rows of `A` are the limits."""
    file = scipy.io.loadmat(path)
    q, low, high = (file[name].astype(float).ravel() for name in "qlu")
    low, high = np.where(low < -_INFINITE, -np.inf, low), np.where(high > _INFINITE, np.inf, high)
    m = len(low) - len(q)
    rows, lo, hi, low, high = file["A"].tocsr().astype(float)[:m], low[m:], high[m:], low[:m], high[:m]
    is_equation = low == high
    above, below = ~is_equation & (high < np.inf), ~is_equation & (low > -np.inf)
    G, h = scipy.sparse.vstack([rows[above], -rows[below]]), np.concatenate([high[above], -low[below]])
    return file["P"].astype(float), q, G, h, rows[is_equation], high[is_equation], lo, hi


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--dense", action="store_true", help="pass the matrices as arrays")
    options, layer, false = parser.parse_args(), tc.QuadraticProgram(on_fail="ignore"), 0
    optima = json.loads((options.folder / "values.json").read_text())
    print("| program | status | relative gap | backward error | holds | seconds |\n" + "| --- " * 6 + "|")
    for path in sorted(options.folder.glob("*.mat")):
        given = [own.toarray() if options.dense and scipy.sparse.issparse(own) else own for own in read(path)]
        start, result, optimum = time.perf_counter(), layer(*given), optima.get(path.stem)
        seconds, size, holds = time.perf_counter() - start, 1.0, "unknown"
        if isinstance(optimum, (int, float)):
            size = max(1.0, abs(optimum))
            slack = _PUBLISHED_DIGITS * size
            holds = "yes" if result.lower - slack <= optimum <= result.upper + slack else "NO"
        status, false = tc.Status(int(result.status)).name, false + (holds == "NO")
        errors = f"{float(result.gap) / size:.0e} | {float(result.backward_error):.0e}"
        print(f"| {path.stem} | {status} | {errors} | {holds} | {seconds:.2f} |", flush=True)
    sys.exit(false > 0)


if __name__ == "__main__":
    main()
