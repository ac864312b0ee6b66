"""Estimate the global effect from a file of units and their network."""

import argparse
import json
import math
import sys
from dataclasses import replace
from typing import Any

import pandas as pd

from gatekit.cli.options import ADJUSTING, add_estimate_options
from gatekit.cli.scheduler import cluster
from gatekit.cli.shell import command_line
from gatekit.common.errors import WARNING, InputError, check_choice, check_count, check_share
from gatekit.designs import Bernoulli, Clustered, Complete, Design, Saturation, Stratified
from gatekit.diagnostics.feature_check import FeatureCheck, affordable_check
from gatekit.estimators.baselines import difference_in_means, hajek, horvitz_thompson
from gatekit.estimators.cross_fitting import crossfit
from gatekit.estimators.least_squares import ols
from gatekit.experiment import Experiment
from gatekit.inference.intervals import level_warning
from gatekit.io.networks import read_network
from gatekit.io.units import read_table
from gatekit.network.network import Network
from gatekit.reporting.page import report
from gatekit.reporting.saving import check_destination
from gatekit.results import Estimate, summary_with


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_estimate_options(parser)


def _check_network_options(args: argparse.Namespace) -> None:
    ways = {
        "edges": ["source", "target", "weight", "directed", "edges_sheet", "scheduler"],
        "groups": [],
        "coordinates": ["radius", "geographic"],
    }
    given = [way for way in ways if getattr(args, way) is not None]
    if len(given) != 1:
        raise InputError("Give the network in one way: an EDGES file, --groups or --coordinates.")
    for way, options in ways.items():
        if way not in given and (stray := [name for name in options if getattr(args, name)]):
            needs = "an EDGES file" if way == "edges" else f"--{way}"
            raise InputError(f"--{stray[0].replace('_', '-')} is used only with {needs}.")
    if args.scheduler is not None and args.edges_sheet is not None:
        raise InputError("--scheduler reads Parquet or text, so --edges-sheet has no use.")
    if args.coordinates is not None and args.radius is None:
        raise InputError("--coordinates needs --radius, the greatest distance between neighbours.")


def _network(units: pd.DataFrame, args: argparse.Namespace) -> Network:
    if args.groups is not None:
        return Network.from_groups(units, args.groups, id=args.id)
    if args.coordinates is not None:
        return Network.from_coordinates(
            units, args.coordinates, radius=args.radius, id=args.id, geographic=args.geographic
        )
    names = ("source", "target", "weight", "directed", "encoding", "decimal")
    options = {name: getattr(args, name) for name in names}
    if args.scheduler is None:
        return read_network(args.edges, sheet=args.edges_sheet, **options)
    from gatekit.io.partitions import read_in_parts

    return read_in_parts(args.edges, **options)


def _design(args: argparse.Namespace) -> Design | None:
    if args.saturation is not None:
        if len(args.saturation) not in (1, 2):
            raise InputError("--saturation takes a column of groups, and may add one of shares.")
        return Saturation(*args.saturation)
    if args.complete:
        return Complete(args.p)
    if args.strata is not None:
        return Stratified(args.strata)
    if args.clusters is not None:
        return Clustered(args.clusters, args.p)
    return None if args.p is None else Bernoulli(args.p)


def _experiment(args: argparse.Namespace) -> Experiment:
    units = read_table(
        args.units, id=args.id, sheet=args.units_sheet, encoding=args.encoding, decimal=args.decimal
    )
    return Experiment(
        units,
        _network(units, args),
        treatment=args.treatment,
        outcome=args.outcome,
        id=args.id,
        design=_design(args),
        treated_label=args.treated_label,
        eligible=args.eligible,
        population=args.population,
    )


def _fit(exp: Experiment, args: argparse.Namespace) -> Estimate:
    se = None if args.se == "none" else args.se
    if args.method == "dm":
        check_choice("With --method dm, --se", args.se, ["design"])
        return difference_in_means(exp)
    if args.method in ("hajek", "ht"):
        return (hajek if args.method == "hajek" else horvitz_thompson)(exp, se=se, rng=args.seed)
    options: dict[str, Any] = {"se": se, "recenter": not args.no_recenter, "rng": args.seed}
    if args.method != "ols":
        return crossfit(exp, args.features, learner=args.method, **options)
    if se == "cluster" and exp.randomization.clusters is None:
        if args.strata is None:
            raise InputError(
                "--se cluster takes its groups from --clusters or --strata, or --saturation."
            )
        options["cluster"] = args.strata
    return ols(exp, args.features, **options)


def _unused(args: argparse.Namespace) -> list[str]:
    notes = []
    if args.strata is not None and args.p is not None:
        notes.append("--p is not used with --strata: each stratum has its observed share.")
    if args.saturation is not None and args.p is not None:
        notes.append("--p is not used with --saturation: it is the mean of the groups' shares.")
    if args.method not in ADJUSTING and (args.features is not None or args.no_recenter):
        notes.append(f"--method {args.method} uses no features, so their options had no effect.")
    return notes


def _as_json(fit: Estimate, check: FeatureCheck | None, args: argparse.Namespace) -> str:
    record: dict[Any, Any] = {"method": fit.method, **fit.tidy(args.level).iloc[0].drop("term")}
    record |= {"level": args.level, "seed": args.seed}
    for name in (
        "se",
        "df",
        "design",
        "estimand",
        "mean_treated",
        "mean_control",
        "n_units",
        "n_edges",
        "notes",
    ):
        record[name] = getattr(fit, name)
    record["cautious_low"], record["cautious_high"] = check.interval if check else (None, None)
    rows = check.tidy().to_dict("records") if check else []
    record["checks"] = [_finite(row) for row in rows]
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def _finite(record: dict[Any, Any]) -> dict[Any, Any]:
    """JSON has no way to write NaN or infinity."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in record.items()
    }


def _as_text(fit: Estimate, check: FeatureCheck | None, level: float) -> str:
    if check is None:
        return fit.summary(level)
    low, high = check.interval
    return summary_with(
        fit, level, {f"Cautious {level * 100:g}% interval": f"{low:.4g} to {high:.4g}"}
    )


def run(args: argparse.Namespace) -> None:
    check_share("--level", args.level)
    _check_network_options(args)
    notes = [*level_warning(args.level), *_unused(args)]
    if args.features is None:
        args.features = ["frac1"]
    check_count("--seed", args.seed, 0)

    if args.report is not None:
        check_destination(args.report)

    with cluster(args):
        _analyse(_experiment(args), args, notes)


def _analyse(exp: Experiment, args: argparse.Namespace, notes: list[str]) -> None:
    fit = _fit(exp, args)
    check = None
    if args.method == "ols" and not args.no_checks and fit.se is not None:
        check = affordable_check(exp, args.features, args.level, args.seed)
    said = (*notes, *fit.notes, *(check.notes if check else ()))
    fit = replace(fit, notes=tuple(dict.fromkeys(said)))
    if args.report is not None:
        command = command_line(["gatekit", *args.words])
        report(exp, fit, args.report, level=args.level, rng=args.seed, command=command)

    for note in fit.notes:
        if note.startswith(WARNING):
            print(f"gatekit: warning: {note.removeprefix(WARNING)}", file=sys.stderr)
    print(_as_json(fit, check, args) if args.json else _as_text(fit, check, args.level))
