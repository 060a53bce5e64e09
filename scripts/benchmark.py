"""Race torchcert against other solvers at equal accuracy, and print Markdown tables.

Needs the `bench` extra. Our times include the certificate; nobody's include compilation.
"""

import argparse
import math
import statistics
import sys
import warnings
from collections.abc import Iterable

from bench import (
    acceleration,
    clouds,
    equilibria,
    general_games,
    launches,
    models,
    resources,
    sizes,
    transport,
    trees,
    workloads,
)
from bench.quadratic import convex, programs
from bench.race import Outcome, Race, duration

RACES = {
    "transport": transport.forward,
    "training": transport.training,
    "tiny": transport.tiny,
    "quantal": equilibria.quantal,
    "nash": equilibria.nash,
    "trees": trees.nash,
    "exact_trees": trees.exact,
    "correlated": general_games.correlated,
    "market": equilibria.market,
    "convex": convex.quadratic_programs,
    "programs": programs.quadratic,
    "entropic": programs.entropic,
    "divergence": transport.divergence,
    "streamed": transport.streamed,
    "exact": transport.exact,
}
TABLES = {
    table.__name__: table
    for table in (
        *(models.models, models.assignment, models.repeated),
        *(workloads.loops, workloads.pairing, workloads.variants),
        *(acceleration.acceleration, trees.openspiel, general_games.soccer),
        *(clouds.embeddings, clouds.shapes, clouds.largest),
        *(sizes.vertices, sizes.scale, sizes.ranks),
        *(resources.bandwidth, resources.growth, resources.first_call, resources.small_calls),
        *(resources.operations, launches.launches, launches.traffic),
    )
}


def print_table(rows: Iterable[list[str]]) -> None:
    for number, row in enumerate(rows):
        print(
            f"| {' | '.join(row)} |" + ("\n" + "| --- " * len(row) + "|" if number == 0 else ""), flush=True
        )


def cell(outcome: Outcome, show_error: bool) -> str:
    return outcome.failure or duration(outcome.seconds) + (
        f", error {outcome.error:.0e}" if show_error else ""
    )


def ratio_cell(race: Race) -> str:
    if math.isnan(race.ratio):
        return ""
    digits = 0 if race.ratio > 10 else 1 if race.ratio > 1 else 2
    return "over " * bool(race.best().failure) + f"{race.ratio:.{digits}f}"


def race_rows(races: Iterable[Race], ratios: list[float], show_error: bool) -> Iterable[list[str]]:
    """One column per library, with the best of its settings."""
    libraries: list[str] = []
    for race in races:
        for peer in race.peers:
            print(f"  {race.title}: {peer.name}: {cell(peer, True)}", file=sys.stderr)
        if not libraries:
            names = (
                peer.name if peer.name.startswith(("cvx", "prop")) else peer.name.split()[0]
                for peer in race.peers
            )
            libraries = list(dict.fromkeys(names))
            yield ["case", "torchcert", *libraries, "best peer / ours"]
        ratios.append(race.ratio)
        outcomes = [race.ours, *map(race.best, libraries)]
        yield [race.title, *(cell(outcome, show_error) for outcome in outcomes), ratio_cell(race)]


def plot(curves: dict[str, list[tuple[float, float]]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, points in curves.items():
        axes.loglog(*zip(*points), marker="o", label=name)
    axes.set(
        xlabel="worst true suboptimality", ylabel="seconds", title="Transport, digits 16 x 128, reg 0.01"
    )
    axes.invert_xaxis()
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join([*RACES, *TABLES, 'plot'])}; default all"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to check that everything runs")
    parser.add_argument("--plot", default="time-accuracy.png", help="where to save the picture")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*RACES, *TABLES, "plot"}:
        parser.error(f"no such section: {', '.join(unknown)}")
    setting = options.device, options.quick, options.backend
    warnings.simplefilter("ignore")  # peers warn as they fail, and the tables show that
    for section in options.sections or [*RACES, *TABLES, "plot"]:
        print(f"\n### {section}\n", flush=True)
        if section in RACES:
            ratios: list[float] = []
            print_table(race_rows(RACES[section](*setting), ratios, section == "divergence"))
            if section == "transport":
                mean = statistics.geometric_mean(ratios)
                print(f"\nGeometric mean at least {mean:.1f}; least ratio {min(ratios):.1f}.")
        elif section in TABLES:
            print_table(TABLES[section](*setting))
        else:
            plot(transport.curves(*setting), options.plot)
            print(f"Saved {options.plot}.")


if __name__ == "__main__":
    main()
