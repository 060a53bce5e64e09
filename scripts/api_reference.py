"""Write docs/api.md from the docstrings."""

import dataclasses
import inspect
from pathlib import Path

import torchcert as tc
import torchcert.lightning as callbacks

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
SECTIONS = {
    "Layers": "CertifiedLayer EntropicOT SinkhornDivergence WassersteinBarycentre Assignment ZeroSumGame "
    "ExtensiveGame MarkovGame CorrelatedEquilibrium FisherMarket QuadraticProgram ConvexLayer Select",
    "Results": "Result TransportResult DivergenceResult BarycentreResult AssignmentResult GameResult "
    "ExtensiveGameResult MarkovGameResult CorrelatedResult "
    "MarketResult ProgramResult ConvexResult History Status "
    "ConvergenceWarning ConvergenceError plot_bounds",
    "Costs": "PointCloud Grid SparseCost",
    "Game trees": "GameTree Decision Chance MarkovModel",
    "Domains": "Domain Simplex CappedSimplex Box L1Box Ball L1Ball Spectraplex Polyhedron Product",
    "Training": "Monitor Summary StoppingRule ToleranceRule solve_in_chunks solve_sharded",
    "torchcert.lightning": " ".join(callbacks.__all__),
    "torchcert.methods": " ".join(name for name in tc.methods.__all__ if name != "METHODS"),
}


def signature(function) -> str:
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(plain))


def entry(thing) -> list[str]:
    built = (
        inspect.isfunction(thing)
        or inspect.isfunction(vars(thing).get("__init__"))
        or thing is tc.ZeroSumGame
    )
    returned = dataclasses.is_dataclass(thing) and thing.__name__ not in (
        "PointCloud",
        "Grid",
        "SparseCost",
        "Decision",
        "Chance",
    )
    shown = built and not returned and thing is not tc.methods.Oracle
    lines = [f"### `{thing.__name__}{signature(thing) if shown else ''}`", inspect.cleandoc(thing.__doc__)]
    for name, own in vars(thing).items():
        member = own.__func__ if isinstance(own, classmethod) else own
        documented = (inspect.isfunction(member) or isinstance(member, property)) and member.__doc__
        if documented and not name.startswith("_"):
            call = "" if isinstance(member, property) else signature(member)
            lines.append(f"**`.{name}{call}`** {inspect.cleandoc(member.__doc__)}")
    return lines


def render() -> str:
    lines = ["# API reference", "Written from the docstrings by `scripts/api_reference.py`."]
    for title, names in SECTIONS.items():
        module = {"torchcert.lightning": callbacks, "torchcert.methods": tc.methods}.get(title, tc)
        lines += [f"## {title}", *(line for name in names.split() for line in entry(getattr(module, name)))]
    return "\n\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
