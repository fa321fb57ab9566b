"""The built-in transforms: principal components, and prediction of the features not sent."""

from typing import Literal

import numpy as np

from airpool.mac.coding.transform import Transform
from airpool.mac.context import Context
from airpool.pooling.components import feature_sensitivities, principal_components
from airpool.pooling.precision import safe_to_square
from airpool.pooling.task import select
from airpool.support.arraytypes import Features, Mask
from airpool.support.plugins import SearchSpace
from airpool.support.settings import setting

_COMPONENTS = tuple(round(2 ** (step / 3)) for step in range(6, 28))  # from 4 to 512
_FEATURES = tuple(round(3 * 2 ** (step / 3)) for step in range(12, 61))  # from 48 to 3 million


class LinearTransform(Transform):
    """A linear transform, after which the server predicts the pooled features by regression."""

    weighting: Literal["classifier", "none"] = setting(
        "classifier",
        "`classifier` favours what the class scores are sensitive to, if there is a classifier. "
        "`none` goes by variance alone.",
    )

    @property
    def covered(self) -> Mask:
        """Return a mask [N] of the features that the codes say something of."""
        raise NotImplementedError

    def readout(self, centred: Features) -> Features:
        """Return the features [..., N] that codes [..., d] stand for, both without their means."""
        raise NotImplementedError

    def _is_weighted(self, context: Context) -> bool:
        """Check that there are calibration examples, and say whether a classifier has a say."""
        context.require_calibration("it")
        return self.weighting == "classifier" and context.classifier is not None


class Pca(LinearTransform):
    """Each sensor sends the leading principal components of its view (transforms.md)."""

    kind = "pca"
    averaged = components = True

    size: int = setting(32, "The number of components.", ge=1, le=4096)

    def search_space(self, sensors: int) -> SearchSpace:
        return {"size": _COMPONENTS}

    def fit(self, context: Context) -> None:
        """Find the components of the calibration's views, and report what they cost a sensor."""
        self._basis = principal_components(context.task, self.size, self._is_weighted(context))
        if (count := len(self._basis.variances)) < self.size:
            context.note(f"The calibration's views vary in only {count} components.")
        # Components that never vary are not sent, but a digital link shares out their bits.
        self._basis = self._basis.padded(min(self.size, context.size))
        weights = count * len(context.task.varying)
        context.deploy(parameters=weights + count, multiplications=weights)

    @property
    def covered(self) -> Mask:
        return np.ones(len(self._basis.mean), bool)

    def encode(self, features: Features) -> Features:
        return np.asarray((features - self._basis.mean) @ self._basis.analysis)

    def readout(self, centred: Features) -> Features:
        return np.asarray(centred @ self._basis.synthesis)

    def decode_each(self, codes: Features) -> Features:
        """Return one sensor's view [..., N], from its components [..., d]."""
        return np.asarray(self.readout(codes) + self._basis.mean)


class Predict(LinearTransform):
    """Sensors send some of their features, and the server predicts the others (transforms.md)."""

    kind = "predict"

    size: int = setting(384, "The number of features that are sent.", ge=1)

    def search_space(self, sensors: int) -> SearchSpace:
        return {"size": _FEATURES}

    def fit(self, context: Context) -> None:
        """Choose the features whose pooled values vary most, or move the class scores most."""
        is_weighted, task = self._is_weighted(context), context.task
        varying = task.varying if len(task.varying) else np.arange(1)
        worth = safe_to_square(task.pooled[:, varying]).var(axis=0).astype(float)
        if is_weighted and (weights := feature_sensitivities(task)[varying]).any():
            worth *= weights
        self._sent = np.sort(varying[np.argsort(-worth, kind="stable")[: self.size]])
        self._features = task.size
        context.deploy(parameters=min(len(self._sent), -(-task.size // 16)), multiplications=0)

    @property
    def covered(self) -> Mask:
        return np.isin(np.arange(self._features), self._sent)

    def encode(self, features: Features) -> Features:
        return select(features, self._sent)

    def readout(self, centred: Features) -> Features:
        features = np.zeros((*centred.shape[:-1], self._features), np.float32)
        features[..., self._sent] = centred
        return features
