"""Recompute every row of the paper's four tables, and print ours beside the printed figures as Markdown.

    python benchmarks/paper.py                  # full size
    python benchmarks/paper.py --largest 2000   # the small rows only

Each figure is the median of seeds 0, 1 and 2, and the printed figure follows in brackets.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from paper_functions import ackley, camel, franke
from paper_tables import ACKLEY, CAMEL, FRANKE_TEST, FRANKE_VALIDATION

from kbr_grid import KineticRegressor

Function = Callable[[np.ndarray], np.ndarray]


class Result(NamedTuple):
    test: float
    """RMSE over the largest |φ| among the test points"""
    test_by_samples: float
    """The same RMSE over the largest |φ| among the samples"""
    validation: float
    evaluations: float
    theta: float
    """θ/d_typ²"""


def trial(function: Function, dims: int, count: int, seed: int, **arguments: Any) -> Result:
    """Fit random samples of the unit cube, and test on 10,000 other points: a lattice in 2-D, else random ones."""
    rng = np.random.default_rng(seed)
    points, queries = rng.random((count, dims)), rng.random((10_000, dims))
    if dims == 2:
        queries = np.stack(np.meshgrid(*[np.linspace(0, 1, 100)] * 2), axis=-1).reshape(-1, 2)
    values, truth = function(points), function(queries)
    model = KineticRegressor(seed=seed, **arguments).fit(points, values)
    rmse = np.sqrt(np.mean((model.predict(queries) - truth) ** 2))
    return Result(
        test=rmse / np.abs(truth).max(),
        test_by_samples=rmse / np.abs(values).max(),
        validation=model.held_out_rmse_ / np.abs(values).max(),
        evaluations=len(model.report_["tried"]),
        theta=model.theta_ / model.report_["d_typ"] ** 2,
    )


def trials(function: Function, dims: int, count: int, seeds: int, **arguments: Any) -> list[Result]:
    return [trial(function, dims, count, seed, **arguments) for seed in range(seeds)]


def median(results: list[Result]) -> Result:
    return Result(*np.median(results, axis=0))


def beside(ours: float, printed: float) -> str:
    return f"{ours:.2e} ({printed:.2e})".replace("e-0", "e-")


def show(title: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---:|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def franke_tables(largest: int, seeds: int) -> None:
    tests, validations = [], []
    for count in (count for count in FRANKE_TEST if count <= largest):
        ours = [
            median(trials(franke, 2, count, seeds, order=order, search=search))
            for order in (0, 2)
            for search in ("entropy", "gradient")
        ]
        entropy, gradient = ours[2:]
        printed = FRANKE_TEST[count]
        ratio = max(entropy.test / printed[2], gradient.test / printed[3])
        tests.append([count, *map(beside, [result.test for result in ours], printed), f"**{ratio:.2f}**"])
        *errors, cost, theta_entropy, theta_gradient = FRANKE_VALIDATION[count]
        validations.append(
            [
                count,
                *map(beside, [result.validation for result in ours], errors),
                f"{gradient.evaluations / entropy.evaluations:.1f} ({cost:.1f})",
                f"{entropy.theta:.2f} ({theta_entropy:.2f})",
                f"{gradient.theta:.2f} ({theta_gradient:.2f})",
            ]
        )
    header = ["N", "Order 0", "Order 0, gradient", "Order 2", "Order 2, gradient"]
    show("Franke, test error", [*header, "Ours / printed"], tests)
    show("Franke, validation error", [*header, "Cost of gradient", "θ/d_typ²", "θ/d_typ², gradient"], validations)


def scaling_rows(function: Function, table: dict, largest: int, seeds: int) -> Iterator[list[Any]]:
    for (dims, count), (without, corrected) in table.items():
        if count <= largest:
            each = trials(function, dims, count, seeds, order=2)
            plain, ours = median(trials(function, dims, count, seeds, order=0)), median(each)
            row = [
                dims,
                count,
                beside(plain.test, without),
                beside(ours.test, corrected),
                f"{plain.test / ours.test:.2f} ({without / corrected:.2f})",
                f"**{ours.test / corrected:.2f}**",
                f"{min(each).test / corrected:.2f} to {max(each).test / corrected:.2f}",
            ]
            if function is camel:  # its peak is so narrow that it matters where the largest |φ| is taken
                row.append(f"{plain.test_by_samples / without:.2f}, {ours.test_by_samples / corrected:.2f}")
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=["franke", "camel", "ackley"], help="one function's tables")
    parser.add_argument("--largest", type=int, default=100_000, metavar="N", help="skip rows with more samples")
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds each median is over")
    options = parser.parse_args()
    size = (options.largest, options.seeds)
    header = ["D", "N", "Order 0", "Order 2", "Gain", "Ours / printed", "Over the seeds"]
    if options.only in (None, "franke"):
        franke_tables(*size)
    if options.only in (None, "camel"):
        show("Camel", [*header, "By the samples' peak"], scaling_rows(camel, CAMEL, *size))
    if options.only in (None, "ackley"):
        show("Ackley", header, scaling_rows(ackley, ACKLEY, *size))


if __name__ == "__main__":
    main()
