"""One batch, solved on one route under one edit, and compared in all that it offers."""

import warnings
from typing import NamedTuple

import torch

import torchcert as tc

from . import cases, routes
from .families import FAMILIES, Draw

PROMISE, FLOOR = 1e-2, 1e-3


class Findings(NamedTuple):
    """All but the first have an entry per instance."""

    title: str
    refereed: torch.Tensor
    converged: torch.Tensor
    false_bound: torch.Tensor
    reported: torch.Tensor
    """An error beyond the promise, of which the call has told."""
    errors: dict
    """The silent ones, by output or by output and input. They are relative, and so the promise is 1e-2."""

    def misses(self):
        return {
            name: (~(own <= PROMISE)).nonzero()[:, 0].tolist()
            for name, own in self.errors.items()
            if not (own <= PROMISE).all()
        }


class Trial:
    """The seed decides the data, and runs through the dtypes, routes and edits."""

    def __init__(self, family, seed, size):
        self.draw = Draw(seed, size)
        self.case = case = FAMILIES[family](self.draw)
        edits = {"as it is": cases.Edit()} | case.edits(self.draw)
        self.route, edit = case.routes[seed % len(case.routes)], self.draw.pick(*edits)
        self.edit, self.dtype = edits[edit], self.draw.pick(torch.float32, torch.float32, torch.float64)
        self.title = f"{family}, seed {seed}, {self.route}, {edit}, {self.dtype}"
        self.leaves = {name: own.clone().requires_grad_() for name, own in case.inputs.items()}
        self.reference = case.reference(self.leaves)

    def run(self):
        case, (outputs, found, firm, slack), everyone = self.case, self.reference, slice(None)
        result, values, leaves = self._solve(everyone, list(self.leaves))
        is_judged, errors, reported = found & result.converged, {}, torch.zeros_like(found)

        def record(name, error, holds, has_warned, is_reported):
            """A warning is about the whole batch, so an instance that is off is asked again on its own."""
            error = torch.where(is_judged & holds, error.detach(), 0.0)
            for k in (~(error <= PROMISE)).nonzero()[:, 0].tolist() if has_warned else ():
                if is_reported(slice(k, k + 1)):
                    error[k], reported[k] = 0.0, True
            errors[name] = torch.maximum(errors.get(name, error), error)

        warned_in_reading = False  # outputs that share their potentials share one warning
        for name, expected in outputs.items():
            if name in self.edit.without:
                continue
            ours, warned = _listening(self._read, result, name, values)
            warned_in_reading |= warned
            if ours is None:
                continue
            counts = torch.as_tensor(expected.counts).expand_as(ours)
            cotangent = self.draw.normal(*ours.shape[1:]) * counts
            record(
                name,
                _output_error(ours.double(), expected, counts, self.dtype),
                expected.holds,
                warned_in_reading,
                lambda rows, name=name: self._warns(rows, name, [], None),
            )
            sloped = [own for own in leaves if own not in expected.no_slope_in]
            exact = _slopes(expected.values, {own: self.leaves[own] for own in sloped}, cotangent)
            # What is asked for decides how the backward pass goes about it, so the first is also asked alone.
            alone = self._solve(everyone, first := [self.draw.pick(sloped[0], *sloped)])
            for given, (own_result, own_values, own_leaves) in (
                (sloped, (result, values, leaves)),
                (first, alone),
            ):
                output, warned = _listening(self._read, own_result, name, own_values)
                slopes, warned_later = _listening(
                    _slopes, output, {own: own_leaves[own] for own in given}, cotangent
                )
                for own, slope in slopes.items():
                    natural = _norm(cotangent) * expected.unit / case.unit(own)
                    size = torch.maximum(_norm(exact[own]), FLOOR * natural) + 1e-300
                    if (
                        own in ("a", "b") and output.dim() == 1
                    ):  # the total's slope is rounded, and then dropped
                        size = size + 8 * torch.finfo(self.dtype).eps * _norm(cotangent * output) / PROMISE
                    record(
                        f"{name} in {own}",
                        _norm(slope - exact[own]) / size,
                        expected.holds & (firm if own in expected.unsure_in else True) & own_result.converged,
                        warned or warned_later or warned_in_reading,
                        lambda rows, name=name, given=given, seed=cotangent: self._warns(
                            rows, name, given, seed[rows]
                        ),
                    )
        optimum = outputs["value"].values.detach()
        slack = slack * (optimum.abs() + outputs["value"].floor)
        lower, upper = (self.edit.output("value", own) for own in (result.lower, result.upper))
        is_false = found & (
            (torch.minimum(lower, upper) > optimum + slack) | (torch.maximum(lower, upper) < optimum - slack)
        )
        return Findings(self.title, found, result.converged, is_false, reported, errors)

    def _solve(self, rows, wanted):
        leaves = {
            name: own.detach()[rows].to(self.dtype).requires_grad_(name in wanted)
            for name, own in self.leaves.items()
        }
        values = self.edit.inputs(leaves)
        return self.case.solve(values, self.route, on_fail="warn", **self.options), values, leaves

    def _read(self, result, name, values):
        own = self.case.read(result, self.edit.renamed.get(name, name), values)
        return None if own is None else self.edit.output(name, own)

    def _warns(self, rows, name, wanted, cotangent):
        def ask():
            result, values, leaves = self._solve(rows, wanted)
            output = self._read(result, name, values)
            return wanted and _slopes(output, {own: leaves[own] for own in wanted}, cotangent)

        return _listening(ask)[1]


def examine(family, seed, size, gpu=None):
    """`gpu` is a geometry of the simulated one's launches."""
    with torch.device("cpu"), warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.ConvergenceWarning)
        with routes.taking("kernel"):  # on two threads, torch's batched LU can go wrong for the references
            trial = Trial(family, seed, size)
        if gpu is not None:
            trial.route, trial.title = (
                "streamed" if "streamed" in trial.route else "kernel",
                f"{trial.title}, {gpu}",
            )
        with routes.taking(trial.route) if gpu is None else routes.on_gpu(gpu) as trial.options:
            return trial.run()


def _listening(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.ConvergenceWarning)
        found = function(*arguments)
    return found, any(issubclass(warning.category, tc.ConvergenceWarning) for warning in caught)


def _slopes(output, leaves, cotangent):
    if not output.requires_grad:
        return {name: torch.zeros_like(own).double() for name, own in leaves.items()}
    slopes = torch.autograd.grad(
        output, list(leaves.values()), cotangent.to(output.dtype), retain_graph=True, materialize_grads=True
    )
    return {name: own.double() for name, own in zip(leaves, slopes)}


def _output_error(ours, expected, counts, dtype):
    exact, precision = expected.values.detach(), torch.finfo(dtype)
    if expected.judged_by == cases.PROBABILITIES:
        least = 1e6 * precision.tiny
        ours, exact = ours.clamp(min=least).log(), exact.clamp(min=least).log()
    ours, exact = torch.where(counts, ours, 0.0), torch.where(counts, exact, 0.0)
    floor = torch.as_tensor(
        expected.floor * (4 * precision.eps + 1e-11) / PROMISE + 1e6 * precision.tiny, dtype=torch.float64
    )
    if expected.judged_by == cases.NORM:
        return _norm(ours - exact) / torch.maximum(_norm(exact), floor)
    floor = floor.reshape(-1, *[1] * (exact.dim() - 1))
    if expected.judged_by == cases.ROWS:
        return ((ours - exact).norm(dim=-1) / torch.maximum(exact.norm(dim=-1), floor[..., 0])).amax(-1)
    sizes = (
        torch.maximum(exact.abs(), floor)
        if expected.judged_by == cases.ENTRIES
        else exact.abs().clamp(min=1.0)
    )
    return ((ours - exact).abs() / sizes).flatten(1).amax(-1)


def _norm(tensor):
    return tensor.reshape(len(tensor), -1).norm(dim=-1)
