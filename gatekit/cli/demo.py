"""Reproduce the paper's analysis of the insurance experiment, and reanalyse it."""

import argparse
import textwrap

import pandas as pd

from gatekit import datasets, paper
from gatekit.designs import Stratified
from gatekit.estimators.baselines import difference_in_means
from gatekit.estimators.least_squares import ols
from gatekit.experiment import Experiment
from gatekit.reporting.analysis import analyze
from gatekit.results import compare


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo has no options."""


def _say(text: str) -> None:
    print(textwrap.fill(text, 88), end="\n\n", flush=True)


def _show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format="{:.4f}".format, na_rep=""), end="\n\n", flush=True)


def _default_analysis(exp: Experiment, feature_sets: list[list[str]]) -> None:
    _say(
        f"gatekit's default analysis: {exp.design}, recentred, with design standard errors and "
        "95% intervals."
    )
    fits = [difference_in_means(exp), *(ols(exp, features) for features in feature_sets)]
    table = compare(fits).set_index("term").rename_axis(None)
    _show(table[["estimate", "std_error", "conf_low", "conf_high"]])
    _say(f"What the experiment shows, with the features {', '.join(feature_sets[0])}:")
    print(analyze(exp, feature_sets[0], rng=0), end="\n\n", flush=True)


def run(args: argparse.Namespace) -> None:
    try:
        data = datasets.load_cai()
    except datasets.DataNotFoundError as error:
        _say(f"The real data are not available, so this is a SYNTHETIC experiment. {error}")
        data = datasets.make_villages(rng=0)
        _default_analysis(data.experiment(), [["frac1"], ["frac1", "age"]])
        _say(
            f"The true effect of treating everyone in this synthetic experiment is "
            f"{data.true_effect:g}. The difference in means misses the spillover from treated "
            "friends. Least squares on the share of friends treated (frac1) includes it."
        )
        return

    _say(
        "What if every farmer had an intensive information session on weather insurance, rather "
        f"than none? Real data on {len(data.units):,} households, from Cai, de Janvry and "
        "Sadoulet (2015)."
    )
    _say("Table 5 of Chin (2019), beside its reproduction from the raw files:")
    _show(pd.concat({"published": paper.published(5), "reproduced": paper.table5(rng=0)}, axis=1))
    feature_sets = [["frac1"], ["frac1", "num1"], ["frac1", "frac2", "num1", "num2"]]
    _default_analysis(data.experiment(design=Stratified("address")), feature_sets)
