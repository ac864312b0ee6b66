"""The noise of a bootstrap replicate under each scheme, and the calibration of its spread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gatekit.common.arrays import Array, Bools, Floats
from gatekit.inference.intervals import StandardError

SCHEMES = ("design", "iid", "wild", None)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each unit's residual, NaN without an outcome, and the arm in which it was seen."""

    values: Floats
    w: Bools

    @cached_property
    def _by_arm(self) -> tuple[Floats, Floats]:
        arms = [self.values[(self.w == arm) & ~np.isnan(self.values)] for arm in (0, 1)]
        sd = np.array([values.std() if len(values) else 0.0 for values in arms])
        if not sd.min() > 1e-8 * sd.max():
            return self.values, self.values
        standard = self.values / sd[self.w.astype(int)]
        return standard * sd[0], standard * sd[1]

    def under(self, w: Bools) -> Floats:
        """Each unit keeps its residual, rescaled to the spread of its new arm."""
        return np.where(w, self._by_arm[1], self._by_arm[0])


@dataclass(frozen=True, eq=False)
class Noise:
    """How outcomes scatter about a fitted mean."""

    y: Floats
    fitted: Floats
    w: Bools
    binary: bool
    scheme: str
    blocks: Array | None = None

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self.y - self.fitted, self.w)

    def outcomes(self, mean: Floats, w: Bools, rng: np.random.Generator) -> Floats:
        """New outcomes about `mean`, missing where the real ones are."""
        n, missing = len(w), np.isnan(self.y)
        if self.binary:
            # An outcome is 1 when a latent uniform falls below its probability. Drawing
            # that uniform to agree with the observed outcome is keeping one's residual.
            u, p = rng.random(n), np.clip(self.fitted, 0, 1)
            own = u if self.scheme == "iid" else np.where(self.y == 1, u * p, p + u * (1 - p))
            noise = own - 0.5
        elif self.scheme == "iid":
            noise = rng.choice(self._residuals.values[~missing], n)
        else:
            noise = self._residuals.under(w)
        if self.scheme == "wild":
            blocks = np.arange(n) if self.blocks is None else self.blocks
            noise = noise * rng.choice([-1, 1], blocks.max() + 1)[blocks]
        return np.where(missing, np.nan, noise + 0.5 < mean if self.binary else mean + noise)


def calibrated(bootstrap: StandardError, known: StandardError, benchmarks: Floats) -> StandardError:
    """Rescale the replicates by the factor that makes the bootstrap right for least squares.

    A unit that changes arm keeps its residual. Where effects vary between groups, that
    mixes the arms' patterns and understates the variance. For least squares the standard error is
    `known`, and `benchmarks` holds its errors in the same replicates.
    """
    errors = benchmarks[~np.isnan(benchmarks)]
    if bootstrap.draws is None or len(errors) < 2 or not np.ptp(errors) or not known.std_error:
        return bootstrap
    stretch, centre = known.std_error / np.std(errors, ddof=1), bootstrap.draws.mean()
    return bootstrap._replace(
        std_error=float(stretch * bootstrap.std_error),
        df=known.df,
        draws=centre + stretch * (bootstrap.draws - centre),
    )
