"""Experiments on awkward networks, and least squares written out with dense matrices."""

from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np
from helpers import dense, experiment, row_shares, two_step_set
from scipy import sparse

import gatekit as gk

# The networks. Those in pieces need a multiple of 12 units.

SHAPES = {
    "ring": nx.cycle_graph,
    "cliques": lambda n: nx.caveman_graph(n // 4, 4),
    "complete": nx.complete_graph,
    "pairs": lambda n: nx.caveman_graph(n // 2, 2),
    "star": lambda n: nx.star_graph(n - 1),
    "stars": lambda n: nx.disjoint_union_all(map(nx.star_graph, [2, 3, 4] * (n // 12))),
}
VARIANTS = ["", "+isolated", "+directed", "+weighted", "+isolated+directed+weighted"]
NETWORKS = [shape + variant for shape in SHAPES for variant in VARIANTS]
UNWEIGHTED = [name for name in NETWORKS if "weighted" not in name]
UNDIRECTED = [name for name in NETWORKS if "directed" not in name]
SIMPLE = [name for name in UNWEIGHTED if name in UNDIRECTED]

# "cliques" are clusters that hold whole cliques and pairs; "cuts" split most of them.
DESIGNS = {
    "bernoulli": gk.Bernoulli(0.4),
    "unequal": gk.Bernoulli("p"),
    "complete": gk.Complete(),
    "stratified": gk.Stratified("stratum"),
    "cliques": gk.Clustered("cliques", 0.4),
    "cuts": gk.Clustered("cuts", 0.4),
}


@cache
def adjacency(name, n=60):
    shape, *variants = name.split("+")
    graph = nx.gnp_random_graph(n, 4 / n, seed=0) if shape == "random" else SHAPES[shape](n)
    A, rng = dense(graph), np.random.default_rng(0)
    if "weighted" in variants:
        weights = np.triu(rng.uniform(0.5, 2, A.shape))
        A *= weights + weights.T
    if "directed" in variants:
        # Every tie runs one way, and those from a third of the units run back as well.
        A = np.tril(A) + np.triu(A) * (np.arange(n) % 3 == 0) * (1 + ("weighted" in variants))
    if "isolated" in variants:
        A = np.pad(A, 4 if n > 12 else 1)
    return A


class Case(NamedTuple):
    """An experiment, and the same facts as plain arrays."""

    exp: gk.Experiment
    A: np.ndarray
    w: np.ndarray
    y: np.ndarray
    p: np.ndarray
    strata: np.ndarray | None
    clusters: np.ndarray | None


def case(name, design="bernoulli", n=60, missing=False):
    A, rng = adjacency(name, n), np.random.default_rng(1)
    unit = np.arange(len(A))
    columns = {"stratum": unit % 3, "cliques": unit // 4, "cuts": (unit + 1) // 3}
    columns["p"] = np.linspace(0.3, 0.7, len(A))
    strata = {"complete": 0 * unit, "stratified": columns["stratum"]}.get(design)
    clusters = columns.get(design)
    if clusters is None:
        w = np.empty(len(A), dtype=bool)
        for stratum in range(3):
            w[stratum::3] = rng.permutation(len(w[stratum::3])) % 2
    else:
        w = (rng.permutation(clusters.max() + 1) % 2 == 1)[clusters]
    p = columns["p"] if design == "unequal" else np.full(len(A), 0.4)
    if strata is not None:
        p = (np.bincount(strata, w) / np.bincount(strata))[strata]
    # An effect that neighbours share makes the variance's reciprocal term count.
    y = w * (1 + 3 * np.sin(unit / 6)) + row_shares(A) @ w + rng.normal(size=len(A))
    if missing:
        y[::7] = np.nan
    exp = experiment(sparse.csr_array(A), w, y, DESIGNS[design], **columns)
    return Case(exp, A, w, y, p, strata, clusters)


# The twins.


def feature_matrix(A, name):
    """The matrix S for which the feature is S w."""
    steps = int(name[-1])
    if name.startswith("lim"):
        return np.linalg.matrix_power(row_shares(A), steps) * (1 - np.eye(len(A)))
    reach = A if steps == 1 else two_step_set(A)
    return row_shares(reach) if name.startswith("frac") else reach


def same(groups):
    return groups[:, None] == groups


class Fit(NamedTuple):
    a: np.ndarray  # the estimate is a'y
    g: np.ndarray  # how each unit's weight changes with each of its features
    hat: np.ndarray  # the fitted values are hat @ y
    static_hat: np.ndarray  # the same for the intercept and the controls alone
    rounding: np.ndarray  # by arm, the relative error that solving the normal equations can leave


def hat_matrix(X, v):
    return X @ np.linalg.pinv(X * np.sqrt(v)[:, None], rcond=1e-9) * np.sqrt(v)


def least_squares(c, w, features_of, controls):
    """Both arms by singular values, or None if an arm's omega lies outside its row space."""
    n, k = features_of(w).shape
    weights = 1 / np.where(w, c.p, 1 - c.p) if np.ptp(c.p) else np.ones(n)
    fit = Fit(np.zeros(n), np.zeros((n, k)), np.zeros((n, n)), np.zeros((n, n)), np.zeros(2))
    for arm, sign in [(0, -1), (1, 1)]:
        rows = (w == arm) & ~np.isnan(c.y)
        v = weights[rows]
        if not rows.any():
            return None
        Z = controls[arm][:, np.ptp(controls[arm][rows], axis=0) > 1e-9]
        X = np.column_stack([features_of(w), Z])[rows]
        omega = np.column_stack([features_of(np.full(n, arm)), Z]).mean(0)
        # Collinear columns leave g open. It is taken to be shortest in standard units.
        mean, varies = v @ X / v.sum(), np.ptp(X, axis=0) > 1e-9
        spread = np.where(varies, np.sqrt(v @ (X - mean) ** 2 / v.sum()), 1)
        X = np.column_stack([np.ones(len(X)), varies * (X - mean) / spread])
        omega = np.r_[1, (omega - mean) / spread]
        inverse = np.linalg.pinv(X * np.sqrt(v)[:, None], rcond=1e-9) * np.sqrt(v)
        if np.abs(omega @ inverse @ X - omega).max() > 1e-7:
            return None
        condition = np.linalg.norm(X * np.sqrt(v)[:, None], 2) * np.linalg.norm(
            inverse / np.sqrt(v), 2
        )
        fit.rounding[arm] = len(X) * np.finfo(float).eps * condition**2
        fit.a[rows] = sign * omega @ inverse
        fit.g[rows] = np.outer(v, (inverse @ (fit.a[rows] / v))[1 : k + 1] / spread[:k])
        fit.hat[np.ix_(rows, rows)] = X @ inverse
        fit.static_hat[np.ix_(rows, rows)] = hat_matrix(np.delete(X, range(1, k + 1), axis=1), v)
    return fit


def linear_fit(c, S, w=None, recenter=True, n_moving=None):
    """Least squares on the features S[k] @ w, or on the first few, and on all their controls."""
    S = np.array(S).reshape(-1, *c.A.shape)
    expected = [(S @ c.p).T] * 2
    if c.clusters is not None:
        expected = [(S * np.where(same(c.clusters), arm, c.p)).sum(2).T for arm in (0, 1)]
    if c.strata is not None:
        mates = same(c.strata)
        chances = [
            np.where(mates, (mates @ (1 * c.w) - arm) / (mates.sum(1) - 1), c.p) for arm in (0, 1)
        ]
        expected = [(S * chance).sum(2).T for chance in chances]
    controls = [Z if recenter else Z[:, :0] for Z in expected]
    S = S[:n_moving]
    return least_squares(c, c.w if w is None else w, lambda w: (S @ w).T, controls)


def inverse_root(values):
    return (values > 1e-8) / np.sqrt(np.maximum(values, 1e-8))


def centred(x, groups):
    size = same(groups).sum(1)
    return (x - same(groups) @ x / size) * np.sqrt(size / (size - 1))


def residuals(c, fit, y=None):
    """They are 0 for a unit with no outcome."""
    y = np.where(np.isnan(c.y), 0, c.y if y is None else y)
    return y - fit.hat @ y


def design_variance(c, S, fit, paired):
    """The default variance and its degrees of freedom, from who moves whose weight.

    `paired` says which features count in the reciprocal term.
    """
    n, shock = len(c.w), c.w - c.p
    coins = np.arange(n) if c.clusters is None else c.clusters
    member = (coins[:, None] == np.unique(coins)).astype(float)
    moves = [fit.g[:, [k]] * S_k * shock for k, S_k in enumerate(S)]
    moved = sum(moves)
    own = fit.a - moved.sum(1)
    by_others = (moved if c.clusters is None else moved * ~same(coins)).sum(1)
    for rows in (~c.w, c.w):
        common, ordinary = (rows * (x @ fit.static_hat) for x in (by_others, fit.a))
        if np.linalg.norm(common) > np.linalg.norm(ordinary):
            own += common * (1 - np.linalg.norm(ordinary) / np.linalg.norm(common))

    def influence(e, centre_own=True):
        mine, others = own * e, e @ moved / shock
        if c.strata is not None:
            mine = centred(mine, 2 * c.strata + c.w) if centre_own else mine
            others = centred(others, c.strata)
        return (mine + shock * others) @ member

    values, vectors = np.linalg.eigh(fit.hat * same(coins))

    def of_leverage(function):
        return vectors * function(values) @ vectors.T

    e = of_leverage(lambda h: inverse_root(1 - h)) @ residuals(c, fit)
    t = member.T * e @ sum(m * counts for m, counts in zip(moves, paired, strict=True)) @ member
    reciprocal = np.sum(t * t.T) - np.sum(np.diag(t) ** 2)
    variance = np.sum(influence(e) ** 2) + max(reciprocal, 0)

    covariance = fit.a if c.clusters is None else fit.a + same(coins) @ fit.a / 4
    u = of_leverage(lambda h: inverse_root(1 - np.minimum(h, 0.5))) @ covariance
    total = fit.a @ covariance
    df = total**2 / max(np.sum(influence(u, False) ** 2), np.sum((fit.a * u @ member) ** 2))
    df = df if df < 150 else np.inf

    # Noise at a leverage of 1 is taken to be like the rest of its arm's.
    exact = of_leverage(lambda h: h > 1 - 1e-8)
    for rows in (~c.w & ~np.isnan(c.y), c.w & ~np.isnan(c.y)):
        hidden = rows * (exact @ fit.a)
        if np.abs(hidden).max() < 1e-9:
            continue
        h = np.diag(fit.hat)
        noise = np.mean((residuals(c, fit) * inverse_root(1 - h))[rows & (h < 1 - 1e-8)] ** 2)
        variance += noise * hidden @ hidden
        left = np.sum(1 - h[rows])
        if c.clusters is not None:
            free = member[:, rows @ exact @ member < rows @ member / 2] * rows[:, None]
            size = free.sum(0)
            between = max(np.mean((e @ free / size) ** 2 - noise / size), 0)
            variance += between * np.sum((hidden @ member) ** 2)
            left = np.sum(1 - np.diag(free.T @ fit.hat @ free) / size)
        if (share := hidden @ covariance / total) * min(df, 150) > max(left, 1):
            df = left / share
    return variance, max(df, 1)


def every_assignment(c):
    """All that the design allows, one to a row, and their probabilities."""
    coins = np.arange(len(c.w)) if c.clusters is None else c.clusters
    p = c.p[np.unique(coins, return_index=True)[1]]
    heads = np.arange(2 ** len(p))[:, None] >> np.arange(len(p)) & 1
    W, chance = heads[:, coins], np.where(heads, p, 1 - p).prod(1)
    if c.strata is not None:
        chance = ((W - c.w) @ (same(c.strata) * 1.0) == 0).all(1) * 1.0
    return W[chance > 0].astype(float), chance[chance > 0] / chance.sum()


def distances(A):
    return nx.floyd_warshall_numpy(nx.from_numpy_array(A + A.T), weight=None)
