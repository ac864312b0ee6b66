"""Do the default 90% intervals of least squares hold on real outcomes? Run `make calibration`.

Each real network meets each design and treated share, with placebo treatments. Synthetic networks
and outcomes are left to sweep.py. The results go to benchmarks/results/calibration.csv, which the
book reads, and every miss is printed.
"""

import argparse
from functools import cache, partial
from pathlib import Path
from statistics import NormalDist

import pandas as pd

import gatekit as gk
from gatekit.simulate import FixedBaseline

LEVEL, LOWEST, HIGHEST, WIDEST = 0.9, 0.87, 0.93, 1.15
NETWORKS = ["insurance", "caltech", "stanford"]
DESIGNS = {
    "bernoulli": gk.Bernoulli,
    "complete": gk.Complete,
    "stratified": partial(gk.Stratified, "group"),
    "clustered": partial(gk.Clustered, "cluster"),
}
ONE_STEP, TWO_STEPS = ["frac1"], ["frac1", "frac2", "num1", "num2"]
RESULTS = Path(__file__).parent / "results" / "calibration.csv"


@cache
def population(name: str) -> tuple[pd.DataFrame, gk.Network]:
    """Units with a group (village, dormitory or arc), a cluster and any real outcome."""
    if name == "small world":
        network = gk.simulate.small_world(rng=0)
        units = pd.DataFrame({"id": network.ids, "group": network.ids // 20})
    elif name == "insurance":
        data = gk.datasets.load_cai()
        units = data.units.assign(group=data.units["address"], real=data.units["takeup_survey"])
        network = data.network
    else:
        data = gk.datasets.load_facebook(name)
        units = data.units.assign(
            group=data.units["dorm"].fillna(0), real=data.units["year"] >= 2008
        )
        network = data.network
    # Fine enough to give each network about a hundred clusters or more.
    units["cluster"] = gk.graph_clusters(units, network, id="id", resolution=10, rng=0)
    return units, network


def cells(
    network: str, design: str, p: float, n_draws: int, n_jobs: int | None = None
) -> pd.DataFrame:
    """The cells of one network, design and share."""
    if network == "india":
        units = gk.datasets.load_india().units
        villages = gk.Network.from_groups(units, "village", id="id")
        names = {"id": "id", "treatment": "offered", "outcome": "enrolled"}
        exp = gk.Experiment(units, villages, design=gk.Saturation("village"), **names)
        models = {name: FixedBaseline(baseline=units[name]) for name in ("enrolled", "expenditure")}
    else:
        units, edges = population(network)
        exp = gk.simulate.experiment(edges, units=units, id="id", design=DESIGNS[design](p), rng=2)
        models = {"real": FixedBaseline(baseline=units["real"])}
    studies = [ONE_STEP, TWO_STEPS] if network in ("insurance", "caltech") else [ONE_STEP]
    tables = []
    for features in studies:
        estimators = {
            se: partial(gk.ols, features=features, se=se) for se in ("design", "shiftshare", "hc2")
        }
        found = gk.simulate.study(
            exp, models, estimators, n_draws=n_draws, level=LEVEL, rng=3, n_jobs=n_jobs
        )
        found["width_ratio"] = found["width"] / (
            2 * NormalDist().inv_cdf((1 + LEVEL) / 2) * found["sd"]
        )
        table = found[found["estimator"] == "design"].set_index("model")
        for other in ("shiftshare", "hc2"):
            rival = found[found["estimator"] == other].set_index("model")
            table[[f"coverage_{other}", f"width_ratio_{other}"]] = rival[
                ["coverage", "width_ratio"]
            ]
        tables.append(
            table.assign(features="+".join(features)).rename_axis("outcome").reset_index()
        )
    table = pd.concat(tables, ignore_index=True).assign(network=network, design=design, p=p)
    table["bias_in_sd"] = table["bias"] / table["sd"]
    table["width_ratio_mcse"] = table["width_ratio"] * table["se_ratio_mcse"] / table["se_ratio"]
    table["verdict"] = [verdict(row) for _, row in table.iterrows()]
    shown = [name for name in table if name.startswith(("coverage", "width_ratio"))]
    return table[
        [
            "network",
            "design",
            "p",
            "outcome",
            "features",
            "n_draws",
            "n_undefined",
            "bias_in_sd",
            *shown,
            "verdict",
        ]
    ]


def verdict(cell: pd.Series, z: float = 2.0) -> str:
    """A cell misses when it is outside a bound by more than `z` Monte Carlo errors."""
    if cell["coverage"] + z * cell["coverage_mcse"] < LOWEST:
        return "covers too little"
    if cell["coverage"] - z * cell["coverage_mcse"] > HIGHEST:
        return "covers too much"
    if cell["width_ratio"] - z * cell["width_ratio_mcse"] > WIDEST:
        return "too wide"
    return "holds"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--networks", nargs="+", default=NETWORKS, choices=NETWORKS)
    parser.add_argument("--output", type=Path, default=RESULTS)
    args = parser.parse_args()
    grid = [
        (network, design, p) for network in args.networks for design in DESIGNS for p in (0.5, 0.2)
    ]
    grid.append(("india", "saturation", 0.6))
    table = pd.concat([cells(*key, args.draws, n_jobs=-1) for key in grid], ignore_index=True)
    args.output.parent.mkdir(exist_ok=True)
    table.round(4).to_csv(args.output, index=False)
    misses = table[table["verdict"] != "holds"]
    print(f"{len(table) - len(misses)} of {len(table)} cells hold. The others:")
    print(misses.drop(columns=["n_draws"]).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
