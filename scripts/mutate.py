"""Break each certifier on purpose, in a copy of the project, and confirm that a test fails."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
TRANSPORT = "_problems/transport/"
FIXED_MASS, RELAXED, DUALITY = (
    f"{TRANSPORT}variants/{name}.py" for name in ("fixed_mass", "relaxed", "duality")
)
EXPLICIT = TRANSPORT + "bounds/explicit.py"
GAME, TREE, MARKET, BARYCENTRE, CONVEX, ASSIGNMENT = (
    f"_problems/{name}/certifier.py"
    for name in ("game", "tree", "market", "barycentre", "convex", "assignment")
)
FUSED, FUSED_GAME = "_kernels/fused/transport/", "_kernels/fused/game/certifier.py"
FUSED_MARKET, FUSED_DIVERGENCE = "_kernels/fused/market/certifier.py", "_kernels/fused/divergence.py"
FUSED_TREE, NASH_TREE = "_kernels/fused/tree/certifier.py", "_kernels/trees/nash.py"
STAIRCASE, SPARSE = "_kernels/flows/staircase.py", TRANSPORT + "sparse/"
CLOUD_PAIRS = "_kernels/cpu/clouds/pairs.py"
MARKOV, CORRELATED = "_problems/markov/certifier.py", "_problems/correlated/certifier.py"
POLYTOPE, REGIONS = "_maths/polytope.py", "_problems/convex/regions/"
PROGRAM, FEASIBILITY, RAYS = (
    f"_problems/program/bounds/{name}.py" for name in ("certifier", "feasibility", "rays")
)
FUSED_PROGRAM, CONSTRAINED = "_kernels/fused/program/certifier.py", REGIONS + "constrained.py"

MUTANTS = {  # name: the file, the tests to run, and the replacements to make
    "transport: no remainder cost": (
        FIXED_MASS,
        "transport",
        ("mean_cost + problem.cost.error", "problem.cost.error"),
    ),
    "transport: exact, no remainder cost": (
        FIXED_MASS,
        "transport",
        ("kept_cost + missing * dot(p, problem.cost.apply(q))", "kept_cost"),
    ),
    "transport: relaxed, no penalty": (RELAXED, "transport", ("upper + penalty,", "upper,")),
    "transport: flipped mass term": (
        DUALITY,
        "transport",
        ("terms.sum(-1) + constant", "terms.sum(-1) - constant"),
    ),
    "transport: no lower allowance": (
        DUALITY,
        "transport",
        ("lower = safe.sub(magnitude,", "lower = value.sub(0 * magnitude,"),
    ),
    "transport: no upper allowance": (
        FIXED_MASS,
        "transport",
        ("return allowance + repair_allowance(problem, kernel.sum_error + share)", "return 0 * allowance"),
        (
            "plan.potential_terms(lost)",
            "plan._replace(kernel=plan.kernel._replace(f_error=0 * lost, g_error=0 * q))"
            ".potential_terms(lost)",
        ),
    ),
    "plans: no allowance": (EXPLICIT, "transport", ("objective + allowance,", "objective,")),
    "plans: no penalty": (EXPLICIT, "transport", ("objective + penalty,", "objective,")),
    "vertex: no allowance": (
        TRANSPORT + "bounds/vertex.py",
        "vertex",
        ("objective + allowance + constraints.infeasibility_cost(problem, *sums)", "objective"),
    ),
    "vertex: no penalty": (
        TRANSPORT + "bounds/vertex.py",
        "transport",
        ("objective + penalty,", "objective,"),
    ),
    "line: no lower allowance": (
        STAIRCASE,
        "line",
        ("value, value - allowance,", "value, value,"),
    ),
    "line: no upper allowance": (
        STAIRCASE,
        "line",
        ("value + allowance", "value"),
    ),
    "line: single precision": (STAIRCASE, "line", ("(high, low) if high > 0", "(high, 0.0) if high > 0")),
    "line: not sorted": (TRANSPORT + "exact/lines.py", "line", ("x.argsort(1)", "(-x).argsort(1)")),
    "pricing: a cell is a point": (
        "_kernels/flows/nearest.py",
        "the_tree_finds",
        ("* cells.reach[cell, axis]", "* 0.9 * cells.reach[cell, axis]"),
    ),
    "sparse: any group balances": (
        SPARSE + "network.py",
        "proof",
        ("bool((ours * columns == theirs * rows).all())", "True"),
    ),
    "sparse: any edge carries the error": (
        SPARSE + "network.py",
        "proof",
        ("[forest.link] / 2", "[forest.link] * 1e9"),
    ),
    "sparse: no entropy": (
        SPARSE + "pairs.py",
        "sparse",
        ("flow * safe_log(flow)", "flow * safe_log(flow) * 1.001"),
    ),
    "sparse: Hall without the slack": (
        SPARSE + "pairs.py",
        "infeasibility_is_proven",
        ("(a.sum(-1) - constraints.moved)", "0"),
    ),
    "huge masks: not paid": (
        TRANSPORT + "masks/huge.py",
        "offset",
        ("amount * paid * (1 + slack)", "amount * paid / 2"),
    ),
    "huge masks: overcharged": (
        TRANSPORT + "masks/huge.py",
        "offset",
        ("min=0.0) * (1 - slack)", "min=0.0) * (1 + 1e-9)"),
    ),
    "links: taken for granted": (
        TRANSPORT + "masks/linked.py",
        "link",
        ("is_rounded & self._is_linked(found)", "is_rounded"),
    ),
    "links: any weights balance": (
        TRANSPORT + "masks/linked.py",
        "link",
        ("_is_uniform(a) & _is_uniform(given_b) & ", ""),
    ),
    "links: no repair": (
        EXPLICIT,
        "link",
        ("allowance = changed * (", "allowance = 0 * ("),
    ),
    "fused: flipped mass term": (
        FUSED + "certifier.py",
        "kernel",
        ("safe_columns.total + reg * (product - mass)", "safe_columns.total - reg * (product - mass)"),
    ),
    "fused: exact exponents": (
        FUSED + "certifier.py",
        "optimal_start",
        ("f[i] - (row_error(i) + shared_error)", "f[i]"),
        ("g[j] - gibbs.column_error(j)", "g[j]"),
    ),
    "fused: no lower allowance": (
        FUSED + "certifier.py",
        "float64_transport",
        ("lower - 2 * instance.sum_error * magnitude - TINY", "value"),
    ),
    "fused: no upper allowance": (
        FUSED + "certifier.py",
        "float64_transport",
        ("objective + allowance,", "objective,"),
    ),
    "fused: no mass product": (
        FUSED + "certifier.py",
        "kernel",
        ("sums.entropy - mass + product", "sums.entropy - mass"),
    ),
    "fused: no penalty": (FUSED + "certifier.py", "kernel", ("objective + penalty.total,", "objective,")),
    "fused: costs taken as exact": (
        FUSED + "certifier.py",
        "points",
        ("sum_error + instance.error", "sum_error"),
        (" + sums.mass * instance.error", ""),
    ),
    "blocks: taken as complete": (
        FUSED + "fixed_mass.py",
        "chain_of_links",
        ("rows.max(pairs) == 0", "rows.max(pairs) >= 0"),
    ),
    "paid masks: not charged": (
        FUSED + "reduction.py",
        "sharp",
        ("upper + (paid + rounding)", "upper + paid / 2"),
    ),
    "paid masks: no rounding": (
        FUSED + "reduction.py",
        "sharp",
        ("2 * sum_error * (paid + abs(value))", "0 * paid"),
    ),
    "tiers: any mask will do": (
        FUSED + "reduction.py",
        "sharp",
        ("select(found.is_bound, lower + (paid - rounding), -math.inf)", "lower + (paid - rounding)"),
    ),
    "assignment: no allowance": (ASSIGNMENT, "assignment", ("roundoff(sum(cost.shape[1:]))", "0.0")),
    "assignment: no potentials": (
        ASSIGNMENT,
        "assignment",
        ("replies.sum(-1) + v.sum(-1)", "replies.sum(-1)"),
    ),
    "assignment: any matching": (
        ASSIGNMENT,
        "assignment",
        ("torch.where(is_complete, paid.sum(-1), INF)", "paid.sum(-1)"),
    ),
    "fused assignment: no allowance": (
        "_kernels/fused/assignment.py",
        "assignment",
        ("sum_error(rows.count + columns.count) * size", "0 * size"),
    ),
    "fused assignment: no potentials": (
        "_kernels/fused/assignment.py",
        "assignment",
        ("rows.sum(replies) + columns.sum(v)", "rows.sum(replies)"),
    ),
    "fused: no repair": (FUSED + "fixed_mass.py", "kernel", ("changed * slope", "0 * slope")),
    "fused: rows not stretched": (
        FUSED + "relaxed.py",
        "kernel",
        ("stretch * (plan.magnitude", "0 * (plan.magnitude"),
    ),
    "fused: links taken for granted": (
        FUSED + "fixed_mass.py",
        "link",
        ("select(is_linked, 2 * found.depth(), math.inf)", "2 * found.depth()"),
    ),
    "fused: the wrong side rescaled": (
        FUSED + "fixed_mass.py",
        "is_rescaled",
        ("return columns, rows", "return rows, columns"),
    ),
    "fused: any weights balance": (
        FUSED + "fixed_mass.py",
        "link",
        ("self._exact_leeway(instance), slack", "slack, slack"),
    ),
    "fused: no multiplier": (
        "_kernels/fused/scaling/marginals.py",
        "kernel",
        ("terms + multiplier * self.total,", "terms + multiplier * self.mass,"),
    ),
    "fused game: no entropy": (FUSED_GAME, "game", ("lower = row_bonus - ", "lower = 2 * row_bonus - ")),
    "fused game: flipped sign": (FUSED_GAME, "game", ("error, -col_losses[j]", "error, col_losses[j]")),
    "fused game: no allowance": (
        FUSED_GAME,
        "game",
        ("2 * sum_error(", "0 * sum_error("),
        ("roundoff(0)", "0"),
    ),
    "clouds: costs taken as exact": (
        "_costs/metrics.py",
        "points",
        ("roundoff(x.shape[-1]) * reach **", "0 * reach **"),
        ("roundoff(x.shape[-1]) * reach +", "0 * reach +"),
    ),
    "divergence: intervals crossed": (
        TRANSPORT + "combination.py",
        "divergence",
        ("selves = selves.flip(1)", "selves = selves.clone()"),
    ),
    "fused divergence: intervals crossed": (
        FUSED_DIVERGENCE,
        "bounds_of_a_divergence",
        ("lowers[0], uppers[1:]", "lowers[0], lowers[1:]"),
    ),
    "fused divergence: no allowance": (FUSED_DIVERGENCE, "bounds_of_a_divergence", ("8 * UNIT", "0 * UNIT")),
    "fused market: no constant": (FUSED_MARKET, "market", ("best[i]) + constant", "best[i])")),
    "fused market: flipped clearing": (FUSED_MARKET, "market", ("(1 - clearing[j])", "(1 + clearing[j])")),
    "fused market: no allowance": (FUSED_MARKET, "market", ("allowance = 4 *", "allowance = 0 *")),
    "game: no entropy": (
        GAME,
        "game",
        ("lower = row_bonus - ", "lower = -"),
        ("row_error) - col_bonus", "row_error) - 2 * col_bonus"),
    ),
    "game: flipped sign": (GAME, "game", ("col_error - col_losses", "col_error + col_losses")),
    "game: no allowance": (
        GAME,
        "game",
        ("error = 2 * roundoff", "error = 0 * roundoff"),
        ("roundoff(0)", "0"),
    ),
    "tree: no entropy": (TREE, "tree", ("best[0] - bonuses[1]", "best[0] - 2 * bonuses[1]")),
    "tree: hard reply": (TREE, "tree", ("value = top + temperature[:, 0] *", "value = top + 0 *")),
    "tree: flipped sign": (TREE, "tree", ("0), -form.product(", "0), form.product(")),
    "tree: no allowance": (
        TREE,
        "tree",
        ("2 * roundoff(roundings)", "0"),
        ("2 * roundoff(roundings + 2 * math.isqrt(x.shape[1]))", "0"),
        ("roundoff(0)", "0"),
    ),
    "tree kernel: no entropy": (FUSED_TREE, "tree", ("row.best - col.bonus", "row.best - 2 * col.bonus")),
    "tree kernel: hard reply": (FUSED_TREE, "tree", ("top + heat * log(mass)", "top + 0 * log(mass)")),
    "tree kernel: no allowance": (
        FUSED_TREE,
        "tree",
        ("plans[1 - k], error)", "plans[1 - k], 0 * error)"),
        ("2 * sum_error(axis.depth())", "0"),
        ("roundoff(0) * abs(row.best)", "0"),
        ("roundoff(0) * abs(col.best)", "0"),
    ),
    "tree kernel: Nash bounds swapped": (NASH_TREE, "tree", ("= -ceiling, upper,", "= upper, -ceiling,")),
    "tree kernel: Nash has no allowance": (
        NASH_TREE,
        "tree",
        ("allowances.sequence * bounds", "0 * bounds"),
        ("allowances.sequence * abs", "0 * abs"),
        ("allowances.operation *", "0 *"),
    ),
    "market: no constant": (MARKET, "market", ("utility) + economy.constant()", "utility)")),
    "market: flipped penalty": (MARKET, "market", ("lower - dot(slope", "lower + dot(slope")),
    "market: no allowance": (MARKET, "market", ("allowance = 4 *", "allowance = 0 *")),
    "barycentre: no entropy": (BARYCENTRE, "barycentre", (" - reg * entropy(self.histograms)", "")),
    "barycentre: flipped entropy": (
        BARYCENTRE,
        "barycentre",
        ("+ entropy(barycentre)", "- entropy(barycentre)"),
    ),
    "barycentre: no allowance": (BARYCENTRE, "barycentre", ("value - allowance", "value")),
    "convex: no intercept": (CONVEX, "convex", ("return plane.intercept + least", "return least")),
    "convex: no penalty": (
        "_problems/convex/objective.py",
        "convex or lasso",
        (
            "return self.region.penalty(x) + self.regulariser",
            "return 0 * self.region.penalty(x) + self.regulariser",
        ),
    ),
    "convex: no allowance": (
        REGIONS + "base.py",
        "convex",
        ("return 8 * roundoff", "return 1e-9 * roundoff"),
    ),
    "convex: cuts on the boundary": (
        "_problems/convex/objective.py",
        "slope_at_the_boundary",
        ("torch.addcmul(x, self.region.inset, self.region.interior - x)", "x"),
    ),
    "convex: hidden terms taken as exact": (
        "_problems/convex/probes.py",
        "optimum_of_zero",
        ("size = size + _hidden_size", "size = size + 0 * _hidden_size"),
    ),
    "convex: a small gap passes for x": (
        "_problems/convex/problem.py",
        "small_gap",
        ("torch.minimum(tol, gap / shortfall)", "tol"),
    ),
    "polytope: no total in the dual": (
        POLYTOPE,
        "practice or gallery",
        ("terms[1]).sum(-1) + constant", "terms[1]).sum(-1)"),
    ),
    "polytope: penalty about the origin": (
        POLYTOPE,
        "practice or gallery",
        ("self.l1.weight * (y - self.l1.centre).abs()", "self.l1.weight * y.abs()"),
    ),
    "simplex: no entropy offset": (
        REGIONS + "polyhedral.py",
        "convex or test_domains",
        ("multiplier + alpha * log_ratio", "multiplier + 2 * alpha * log_ratio"),
    ),
    "convex: no allowance for a Hessian's rounding": (
        CONVEX,
        "left_indefinite",
        ("slack + witnesses.sag + 4", "slack - witnesses.sag + 4"),
    ),
    "markov: one step for all": (MARKOV, "markov_game", (" / (1 - game.contraction[:, None])", "")),
    "markov: no shortfall": (MARKOV, "markov_game", ("sign * values - slack", "sign * values")),
    "markov: the other player's bound": (
        MARKOV,
        "markov_game",
        ("(stage.lower, stage.upper)[player]", "(stage.upper, stage.lower)[player]"),
    ),
    "markov: no allowance": (
        MARKOV,
        "markov_game",
        (" - sign * game.rounding * terms", " + sign * 2 * game.rounding * terms"),
        ("_MARGIN = 4.0", "_MARGIN = 0.0"),
        (" - roundoff(0) * (proven.abs() + values.abs())", " + rounding"),
    ),
    "markov: the least mass for the most": (
        "_problems/markov/intake.py",
        "markov_game",
        (".amax((1, 2, 3))", ".amin((1, 2, 3))"),
    ),
    "correlated: no price of epsilon": (CORRELATED, "correlated", ("best + paid + margin", "best + margin")),
    "correlated: any regret will do": (
        CORRELATED,
        "correlated",
        ("(value - slack).masked_fill(~is_moved[:, 0], -INF)", "value - slack"),
    ),
    "correlated: no allowance": (
        CORRELATED,
        "correlated",
        ("(value - slack).masked", "(value + slack).masked"),
        ("best + paid + margin", "best + paid - margin"),
    ),
    "correlated: a regret without rounding": (
        CORRELATED,
        "correlated",
        ("(rounding + output_error) * terms", "0 * terms"),
    ),
    "program: no duals' term": (
        PROGRAM,
        "program",
        ("value + dot(duals, residuals.excess) - fall", "value - fall"),
    ),
    "program: no fall": (PROGRAM, "program", ("fall = (1 + rounding) * (fall", "fall = 0 * (fall")),
    "program: no repair": (
        PROGRAM,
        "program",
        ("upper = value + rise", "upper = value + 0 * rise.clamp(max=1)"),
    ),
    "program: no allowance": (
        "_problems/program/program.py",
        "program",
        ("return roundoff(self.Q.longest + self.C.longest)", "return -roundoff(sum(self.C.shape))"),
    ),
    "program: too much curvature": (
        PROGRAM,
        "program",
        ("slope_error, modulus.relu())", "slope_error, 1e3 * modulus.relu())"),
    ),
    "program: no conjugate of the entropy": (PROGRAM, "program", ("- whole + conjugate", "- whole")),
    "program: any backward error": (
        PROGRAM,
        "program",
        ("(rows.size <= allowed) & ~(repair", "~(repair"),
        ("torch.where(relaxes_rows | ~repair.is_proven, rows.size, 0.0)", "0 * rows.size"),
    ),
    "program: rows taken as orthogonal": (FEASIBILITY, "program", ("needed / least.sqrt()", "needed")),
    "program: a repair may break a limit": (
        FEASIBILITY,
        "program",
        ("(share <= 0.5) & rest_holds.all(1)", "share < INF"),
    ),
    "program: a failed factorisation passes": (
        "_problems/program/linear/definite.py",
        "program",
        ("cholesky_ex(shifted).info == 0", "cholesky_ex(shifted).info >= 0"),
    ),
    "program: a ray ignores open sides": (
        RAYS,
        "program",
        ("least.masked_fill(is_open, -INF)", "least.masked_fill(is_open, 0.0)"),
    ),
    "program: a ray may leave the cone": (RAYS, "program", ("falls & (size <= prepared.allowed)", "falls")),
    "program: a ray need not fall": (
        RAYS,
        "program",
        ("falls & (size <= prepared.allowed)", "size <= prepared.allowed"),
    ),
    "program: kernel, no allowance": (
        FUSED_PROGRAM,
        "program",
        ("slack = 2 * program.rounding * (terms + dual_terms)", "slack = 0 * (terms + dual_terms)"),
    ),
    "program: kernel, wrong value": (
        FUSED_PROGRAM,
        "program",
        ("(program.q[j] + slopes.objective[j]) * x[j]", "2 * slopes.objective[j] * x[j]"),
    ),
    "polyhedron: no right-hand side": (
        CONSTRAINED,
        "polyhedr",
        ("least - dot(duals, program.rhs) - ", "least - "),
    ),
    "polyhedron: no allowance": (
        CONSTRAINED,
        "polyhedr",
        ("error + program.rounding * terms", "0 * terms"),
        ("doubt = roundoff(duals.shape[1]) *", "doubt = 0 *"),
        ("2 * dot(slope.abs(), reach)", "0 * dot(slope.abs(), reach)"),
    ),
    "polyhedron: a box from the slacks alone": (
        REGIONS + "landmarks.py",
        "polyhedr",
        ("** 0.5 + total) / margin", "** 0.5) + 0 * total"),
    ),
    "clouds: a box without reach": (CLOUD_PAIRS, "skipped_pair", (" + swing + rounding", " + rounding")),
    "clouds: near pairs from products": (
        CLOUD_PAIRS,
        "wide_bounds",
        ("NEAR**2 * self.squared_norm()", "0 * self.squared_norm()"),
    ),
    "clouds: long integers rounded": (
        "_costs/metrics.py",
        "long_integer",
        ("(high - centre) + low", "high - centre"),
    ),
}
TESTS = [
    "tests/equilibria",
    "tests/programs/test_proofs.py",
    *(f"tests/programs/test_{name}.py" for name in ("polyhedra", "ugly", "answers")),
    "tests/soundness/test_rounding.py",
    "tests/kernels/test_fused.py",
    "tests/problems/test_masks.py",
]
TESTS += [
    "tests/soundness/test_soundness.py",
    "tests/problems/test_references.py",
    "tests/kernels/test_clouds.py",
]
TESTS += [
    "tests/layers/test_conversions.py",
    "tests/problems/test_convex_edges.py",
    "tests/problems/test_gallery.py",
]
TESTS += [
    "tests/problems/test_outputs.py",
    "tests/problems/test_assignment.py",
    "tests/kernels/test_sharp.py",
    "tests/kernels/test_cuda.py",
    "tests/transport",
]


def mutated(name: str) -> str:
    path, _, *replacements = MUTANTS[name]
    source = (ROOT / "torchcert" / path).read_text()
    for old, new in replacements:
        if source.count(old) != 1:
            raise ValueError(f"{name}: {old!r} occurs {source.count(old)} times in {path}; update MUTANTS.")
        source = source.replace(old, new)
    return source


def killer(name: str) -> str | None:
    """The first test that fails on the mutant."""
    with tempfile.TemporaryDirectory() as copy:
        for part in ("torchcert", "tests"):
            shutil.copytree(ROOT / part, Path(copy, part))
        shutil.copy(ROOT / "pyproject.toml", copy)
        Path(copy, "torchcert", MUTANTS[name][0]).write_text(mutated(name))
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-m", "", "-k", MUTANTS[name][1], *TESTS]
        lines = subprocess.run(
            command, cwd=copy, capture_output=True, text=True, check=False
        ).stdout.splitlines()
    return next((line.split()[1] for line in lines if line.startswith("FAILED")), None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix", nargs="?", default="", help="only the mutants whose name starts so")
    names = [name for name in MUTANTS if name.startswith(parser.parse_args().prefix)]
    survivors = 0
    with ThreadPoolExecutor(2) as pool:
        for name, test in zip(names, pool.map(killer, names)):
            print(f"{name:34} {f'caught by {test}' if test else 'SURVIVED'}", flush=True)
            survivors += test is None
    sys.exit(survivors > 0)


if __name__ == "__main__":
    main()
