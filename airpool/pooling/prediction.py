"""The server's linear prediction of the whole pooled vector from the few values that it gets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from airpool.pooling.disagreement import Leads
from airpool.pooling.precision import NEAR_ZERO
from airpool.pooling.task import Classifier
from airpool.support.arraytypes import Features, Floats, Mask

_RIDGES = 10.0 ** np.arange(-4, 3.1, 0.5)  # in units of an object's mean squared norm
_MOST_GAIN = 3.0
_TOWARDS_READOUT = (0, 0.5, 1)

Readout = Callable[[Features], Features]


@dataclass(frozen=True)
class Predictor:
    """A linear estimate of pooled vectors [..., N] from received values x [..., d].

    With c = x − `centre`, it is `mean` + c·`left`·`right` + `trust`·readout(c). The first part is a
    ridge regression, which can only mix the calibration objects. The `readout` is the transform's
    own linear decoder, and keeps what is new in an object.
    """

    centre: Features
    mean: Features
    left: Features
    right: Features
    readout: Readout
    trust: float

    def __call__(self, received: Features) -> Features:
        return self.mean + self.deviations(received - self.centre)

    def deviations(self, centred: Features) -> Features:
        """Return the estimates' deviations [..., N] from their mean, for centred values."""
        direct = np.float32(self.trust) * self.readout(centred)
        return np.asarray(centred @ self.left @ self.right + direct)


def fit_predictor(
    received: Features,
    wanted: Features,
    readout: Readout,
    covered: Mask,
    classifier: Classifier | None,
    least_ridge: float = 0.0,
) -> Predictor:
    """Fit the prediction of pooled vectors `wanted` [objects, N] from values `received`
    [objects, d].

    `readout` is a linear decoder that says something of the dimensions that are `covered` [N]. The
    ridge, and the mix of regression and readout, give the least leave-one-out error.

    That estimate shrinks every object towards the calibration's. A classifier averages out noise,
    but not that bias. So if there is one, the mix that changes the fewest classes is chosen from a
    few that rely more on the readout, each with and without a gain that undoes the shrinkage.
    """
    centre, mean = (each.mean(axis=0, dtype=float).astype("f") for each in (received, wanted))
    x, y = received - centre, wanted - mean
    unit = float(np.abs(y).max()) or 1.0
    y = y / np.float32(unit)
    left, right, left_out = _ridge(x.astype(float), y, least_ridge)
    direct = readout(x) / np.float32(unit)
    regressed, trust = _least_squares([left_out[:, covered], direct[:, covered]], y[:, covered])
    (elsewhere,) = _least_squares([left_out[:, ~covered]], y[:, ~covered])
    # With very few objects, leaving one out leaves next to nothing, and so calls for a huge factor.
    regressed, elsewhere = min(regressed, _MOST_GAIN), min(elsewhere, _MOST_GAIN)
    plain = _dot(y[:, covered], y[:, covered]) / max(_dot(direct, y), NEAR_ZERO)
    options = []
    for towards in _TOWARDS_READOUT if classifier else (0,):
        shares = np.where(covered, (1 - towards) * regressed, elsewhere).astype(np.float32)
        own = (1 - towards) * trust + towards * min(plain, _MOST_GAIN)
        estimates = left_out * shares + np.float32(own) * direct
        gain = min(_dot(y, y) / max(_dot(estimates, y), NEAR_ZERO), _MOST_GAIN)
        options += [(each * shares, each * own) for each in ((1, gain) if classifier else (1,))]
    if classifier:
        leads = Leads(np.asarray(classifier(wanted), float))

        def loss(option: tuple[Features, float]) -> float:
            estimates = left_out * option[0] + np.float32(option[1]) * direct
            return leads.disagreement(classifier(mean + np.float32(unit) * estimates))

        options.sort(key=loss)
    shares, trust = options[0]
    return Predictor(centre, mean, left, right * (shares * np.float32(unit)), readout, trust)


def _ridge(x: Floats, y: Features, least: float) -> tuple[Features, Features, Features]:
    """Regress centred `y` [objects, N] on centred `x` [objects, d], with the ridge of at least
    `least` that has the lowest leave-one-out error.

    The result is the weights as two factors [d, rank] and [rank, N], and each object's estimate
    from the other objects alone.
    """
    objects, norm = len(x), float(np.sqrt(np.mean(np.vecdot(x, x)))) or 1.0
    x = x / norm
    if x.shape[1] < objects:
        bases, sizes, _ = np.linalg.svd(x, full_matrices=False)
        powers = sizes**2
    else:
        powers, bases = np.linalg.eigh(x @ x.T)
    powers, gram = np.maximum(powers, 0), (y @ y.T).astype(float)

    def residuals(ridge: float) -> Floats:
        """Return the matrix that takes y to its leave-one-out residuals."""
        hat = (bases * (powers / (powers + ridge))) @ bases.T + 1 / objects
        return np.asarray((np.eye(objects) - hat) / np.maximum(1 - np.diag(hat), 1e-9)[:, None])

    def error(ridge: float) -> float:
        return float(np.sum(((own := residuals(ridge)) @ gram) * own))

    ridge = min(_RIDGES[least <= _RIDGES].tolist(), key=error)
    left = x.T @ bases / (powers + ridge) / norm
    # An object's own value lowers the others' mean, which must not pass for a prediction.
    left_out = y * np.float32(objects / max(objects - 1, 1)) - residuals(ridge).astype("f") @ y
    return left.astype(np.float32), bases.T.astype(np.float32) @ y, left_out


def _least_squares(parts: list[Features], wanted: Features) -> list[float]:
    """Return the factors, none negative, by which a sum of the `parts` comes nearest `wanted`."""
    from scipy.optimize import nnls  # Importing it takes 0.1 s, which most runs are spared.

    gram = np.array([[_dot(one, other) for other in parts] for one in parts])
    root = np.linalg.cholesky(gram + (1e-9 * gram.trace() + NEAR_ZERO) * np.eye(len(parts)))
    shared = np.linalg.solve(root, [_dot(each, wanted) for each in parts])
    return [float(each) for each in nnls(root.T, shared)[0]]


def _dot(one: Features, other: Features) -> float:
    """Return the sum of the products of two arrays [objects, N].

    It takes 64 bits, since the regression and the readout may differ by less than 32 would show.
    """
    return float(np.einsum("on,on->", one, other, dtype=float))
