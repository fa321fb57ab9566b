"""Error-free pooling: what every scheme is scored against."""

from dataclasses import dataclass

import numpy as np

from airpool.kernels.elementary import column_maxima, column_norms
from airpool.support.arraytypes import Features, Mask


@dataclass(frozen=True)
class Pooling:
    """A function that pools the sensors' feature vectors into one.

    `kind` is one of these:

    - "max" and "average";
    - "hybrid": the power mean (Σ f^α / K)^(1/α) with α = `alpha`;
    - "weighted": Σ w_k·f_k with w = `weights`;
    - "concatenation": the average of features that sensors have already passed through their
      share of the server's first layer. These are signed.
    """

    kind: str
    alpha: float = 1.0
    weights: tuple[float, ...] = ()
    signed_features: bool = False

    @property
    def is_signed(self) -> bool:
        """Say whether the values that sensors contribute to the pooling may be negative."""
        negative = min(self.weights, default=0) < 0
        return self.signed_features or negative or self.kind == "concatenation"

    @property
    def sensors_differ(self) -> bool:
        """Say whether the pooling function itself gives each sensor's values different statistics,
        as weights do."""
        return self.kind in ("weighted", "concatenation")

    def terms(self, features: Features) -> Features:
        """Return the terms [..., sensors, N] that the sensors contribute to the pooling.

        They are the features themselves, except in a weighted sum, which is the average of the
        terms K·w_k·f_k.
        """
        if self.kind != "weighted":
            return features
        return features * np.array(self.weights, np.float32)[:, None] * len(self.weights)

    def exact(self, features: Features) -> Features:
        """Pool features [..., sensors, N] over the sensors without error, to give [..., N]."""
        if self.kind == "max":
            return column_maxima(features)
        if self.kind == "hybrid":
            share = np.float32(features.shape[-2] ** (-1 / self.alpha))
            return column_norms(features, self.alpha) * share
        return np.asarray(self.terms(features).mean(axis=-2))

    def of_those_known(
        self, features: Features, known: Mask, usual: Features, fill: Features
    ) -> Features:
        """Pool features [sensors, N] of which only the `known` values reached the server.

        Where sensors are alike, the values that arrived are pooled alone, and where none arrived
        the result is `fill` [N]. Where they differ, each missing value is replaced by its entry in
        `usual` [sensors, N].
        """
        if known.all():
            return self.exact(features)
        if self.sensors_differ:
            return self.exact(np.where(known, features, usual))
        unknown = np.float32(features.min() if self.kind == "max" else 0)
        count, partial = known.sum(axis=0), self.exact(np.where(known, features, unknown))
        if self.kind != "max":
            partial = partial * (len(features) / np.maximum(count, 1)) ** (1 / self.alpha)
        return np.where(count > 0, partial, fill).astype(np.float32)
