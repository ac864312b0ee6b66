"""The least-squares adjustment of Chin (2019), Section 3."""

from collections.abc import Hashable

from gatekit.common.errors import InputError, check_choice, check_count
from gatekit.common.types import Seed
from gatekit.estimators.categories import as_analysed
from gatekit.estimators.cautions import about_data, out_of_range, skewed
from gatekit.estimators.regression import Fit, regress
from gatekit.estimators.richer import degree_warning
from gatekit.estimators.standard_errors import KINDS, standard_error
from gatekit.experiment import Experiment, check_edges_at_hand
from gatekit.features.base import Feature
from gatekit.features.names import Features, names_of, parse
from gatekit.features.regressors import regressors
from gatekit.features.terms import bind
from gatekit.results import Estimate, Origin, describe


def ols(
    exp: Experiment,
    features: Features,
    *,
    se: str | None = "design",
    recenter: bool = True,
    cluster: Hashable | None = None,
    bandwidth: int | None = None,
    n_draws: int = 200,
    rng: Seed = None,
) -> Estimate:
    r"""Estimate the global effect by least squares on features of the others' treatments.

    A regression is fitted in each arm. The treated arm's fit predicts the mean outcome at
    :math:`\omega_1`, the mean features with everyone treated. The control arm's fit predicts it at
    :math:`\omega_0`, the mean features with no one treated. The estimate is the difference:

    .. math:: \hat\tau = \omega_1^\top \hat\beta_1 - \omega_0^\top \hat\beta_0.

    The paper's estimator is ``se="iid", recenter=False``. No standard error allows for bias from
    spillover that the features miss: see :func:`check_features`. If you give the share of
    neighbours treated without their number, a note warns when adding the number would change the
    estimate.
    See :doc:`/book/notebooks/04-least-squares`.

    Parameters
    ----------
    exp : Experiment
        The experiment.
    features : list
        Short names such as ``"frac1"``, columns of the unit table, or objects from
        :mod:`gatekit.features`.
    se : str or None
        ``"design"`` uses only the independence of the treatments, so neighbours' errors may be
        correlated (:doc:`/book/notebooks/11-intervals`). ``"shiftshare"`` is the same without the
        refinements in :doc:`/book/reference/standard-error`. ``"randomization"`` gets the interval
        and the p-value from a randomization test; use it when a few units or clusters dominate the
        variance. ``"iid"`` is the paper's Theorem 1 and Algorithm 1. ``"hc2"`` allows unequal
        variances, ``"cluster"`` dependence within groups, and ``"hac"`` dependence between nearby
        units. ``None`` gives no standard error.
    recenter : bool
        Add each feature's expectation under the design as a control, so that an effect of having
        many neighbours is not mistaken for spillover.
    cluster : column name, optional
        The groups for ``se="cluster"``; by default the design's clusters.
    bandwidth : int, optional
        The largest network distance for ``se="hac"``; by default Leung's rule, which
        is at least twice the number of steps that the features reach.
    n_draws : int
        The number of redrawn assignments, for ``"randomization"``, ``"iid"``, and features
        that are not linear in the assignment.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Estimate
        The global effect, with each arm's `coefficients`.

    See Also
    --------
    crossfit : The same idea with a flexible learner.

    Examples
    --------
    >>> data = gk.datasets.make_villages(rng=0)
    >>> fit = gk.ols(data.experiment(), ["frac1", "age"])
    >>> round(fit.estimate, 2), round(fit.std_error, 2), round(data.true_effect, 2)
    (1.61, 0.18, 1.8)
    """
    parsed = parse(exp, features)
    check_choice("se", se, KINDS)
    check_choice("recenter", recenter, (True, False))
    check_count("n_draws", n_draws, 2)
    for option, value, kind in [("cluster", cluster, "cluster"), ("bandwidth", bandwidth, "hac")]:
        if value is not None and se != kind:
            raise InputError(f"{option}= is used only with se={kind!r}; se is {se!r}.")
    if se == "hac":
        check_edges_at_hand(exp, "se='hac'")

    exp = as_analysed(exp, parsed)
    fit = least_squares(exp, parsed, recenter, n_draws, rng)
    effect = fit.regression.effect
    spread = standard_error(exp, fit, effect, se, n_draws, rng, cluster, bandwidth)
    means, doubts = counterfactual_means(fit), []
    if se is not None:
        doubts = [*degree_warning(exp, fit, parsed, n_draws, rng), *about_data(exp, fit)]
        doubts += out_of_range(fit, means)
    if se not in (None, "randomization"):
        doubts += skewed(fit, effect.weights)

    options = {"se": se, "recenter": recenter, "cluster": cluster, "bandwidth": bandwidth}
    names = ["(intercept)", *fit.regression.regressors.names]
    population = fit.regression.population
    return describe(
        exp,
        f"least squares ({names_of(parsed)})",
        means,
        se,
        spread,
        [*fit.notes, *doubts],
        Origin("ols", parsed, options | {"n_draws": n_draws, "rng": rng}),
        weights=effect.weights,
        coefficients=(fit.coefficients.T, names, [part.name for part in population.parts]),
        population=population,
    )


def least_squares(
    exp: Experiment,
    features: tuple[Feature, ...],
    recenter: bool = True,
    n_draws: int = 200,
    rng: Seed = None,
) -> Fit:
    """Regress the outcome on the features, and on their controls, in each arm."""
    columns = regressors(bind(exp, features), recenter, n_draws, rng)
    return regress(exp, columns).fit(exp.outcome)


def counterfactual_means(fit: Fit) -> tuple[float, float]:
    """The mean outcome with no one and everyone treated. The estimate is their difference."""
    # omega and beta have a row for each arm. An arm's row of omega is 0 if no one is in it.
    omega_0, omega_1 = fit.regression.omega
    control = fit.at(omega_0)
    return control, control + fit.at(omega_1 - omega_0)
