"""Check results against a case's referee."""

import numpy as np
import torch

import torchcert as tc

from .referees import extended


class Trial:
    """A tight float64 solve suggests the points at which the referee evaluates its own bounds."""

    def __init__(self, case, draw, *, exact=False, witness_steps=1500):
        self.case, self.dtype = case, draw.dtype
        layer = case.layer(tol=draw.tensor(1e-12 * case.scale), max_iter=witness_steps, on_fail="ignore")
        self.witness = layer(*case.inputs(torch.float64))
        with np.errstate(all="ignore"):
            self.lower, self.upper = case.interval(self.witness, lambda array: extended(array, exact))
            if not exact:  # the referee's own rounding
                self.lower, self.upper = self.lower - 2e-17 * case.scale, self.upper + 2e-17 * case.scale
            self.sharp = (self.upper - self.lower <= 1e-6 * case.scale) | (abs(self.lower) == np.inf)
        self.exact = exact
        self.check(self.witness)

    def solve(self, *, warm=False, **options):
        layer = self.case.layer(on_fail="ignore", **options)
        result = layer(*self.case.inputs(self.dtype), init=self.case.garbage() if warm else None)
        assert (result.iterations <= layer.max_iter).all(), "too many steps"
        return self.check(result)

    def solve_without_waiting(self, **options):
        """`None` for a problem that the kernels do not cover."""
        try:
            result = self.case.layer(wait=False, **options)(*self.case.inputs(self.dtype))
        except RuntimeError as error:
            if "needs the host" not in str(error):
                raise
            return None
        is_unsolved = result.status == tc.Status.UNSOLVED
        assert (result.gap[is_unsolved] == torch.inf).all() and result.value.isfinite().all(), self.case.title
        return self.check(result, solved=not is_unsolved.any())

    def certify(self, candidate=None):
        candidate = self.case.garbage() if candidate is None else candidate
        return self.check(
            self.case.layer().certify(*self.case.inputs(self.dtype), candidate=candidate), solved=False
        )

    def check(self, result, solved=True):
        title, lower, upper = (
            self.case.title,
            extended(result.lower, self.exact),
            extended(result.upper, self.exact),
        )
        leeway = self.case.leeway(result)
        with np.errstate(invalid="ignore"):
            false = (lower - leeway > self.upper) | (upper + leeway < self.lower)
        false = false & (leeway < np.inf) | (lower > upper)
        assert not false.any(), f"{title}: false bound at {np.flatnonzero(false)[:5]}"
        assert torch.equal(result.converged, result.gap <= result.tol) and (result.gap >= 0).all(), title
        assert torch.equal(result.converged, result.status == tc.Status.CONVERGED), title
        assert result.gap[result.converged].isfinite().all(), f"{title}: converged without bounds"
        assert not (result.status == tc.Status.INVALID_INPUT).any(), f"{title}: valid input was refused"
        for name, field in vars(result).items():
            assert not (isinstance(field, torch.Tensor) and field.isnan().any()), f"{title}: NaN in {name}"
        if solved:
            with np.errstate(all="ignore"):
                self.case.audit(result, self.witness, 64 * torch.finfo(result.value.dtype).eps)
        return result
