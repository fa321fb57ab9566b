"""The interface of a transform, the stage of source coding that any link can have."""

from typing import Any, ClassVar

from airpool.mac.context import Context
from airpool.support.arraytypes import Features
from airpool.support.plugins import Fittable, SearchSpace, register
from airpool.support.settings import setting

_BUILT_IN_KINDS = ("none", "pca", "predict")

TRANSFORMS: dict[str, type["Transform"]] = {}


class Transform(Fittable):
    """The base class of transforms, which turn a sensor's N features into d codes before a link,
    and the pooled codes back into N features after it.

    Defining a subclass with a `kind` lets scenarios name it. Its annotated attributes are the keys
    of its [schemes.NAME.transform]. It must define `encode` and `decode`, and usually defines
    `fit`. The link pools the codes with the scenario's pooling function, and the result is scored
    against error-free pooling of the original features.

    A digital link receives each sensor separately. If the transform defines `decode_each(codes)`,
    which takes one sensor's codes [..., d] to its features [..., N], such a link decodes first and
    pools afterwards.

    Attributes
    ----------
    kind : str
        The name by which a scenario selects the transform.
    averaged : bool
        Set it to True to have the link average the codes where the scenario pools by "max" or
        "hybrid". The maximum of a linear map's codes means little, but `decode` can estimate the
        pooled features from their mean.
    components : bool
        Set it to True if an error costs the same in every code, while their variances differ, as
        with principal components. The built-in links then allocate bits or power by variance.

    Examples
    --------
    This transform sends the mean of each pair of neighbouring features:

    >>> import airpool, numpy as np
    >>> class Pairs(airpool.Transform):
    ...     kind = "pairs"
    ...
    ...     def encode(self, features):
    ...         return (features[..., ::2] + features[..., 1::2]) / 2
    ...
    ...     def decode(self, pooled):
    ...         return np.repeat(pooled, 2, axis=-1)
    >>> air = {"kind": "analog", "transform": {"kind": "pairs"}}
    >>> keys = {"source": {"kind": "uniform", "size": 384}, "schemes": {"air": air}, "rounds": 2}
    >>> int(airpool.run(airpool.load_scenario(keys)).table.features_sent[0])
    192
    """

    averaged: ClassVar[bool] = False
    components: ClassVar[bool] = False

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Register a new subclass under its `kind`, so that scenarios can name it."""
        super().__pydantic_init_subclass__(**options)
        register(cls, TRANSFORMS, _BUILT_IN_KINDS)

    def fit(self, context: Context) -> None:
        """Prepare the transform for a sweep point, by setting its attributes.

        Parameters
        ----------
        context : Context
            Its `calibration` is [objects, sensors, N]. Call its `deploy` to have the sensors' part
            of the transform counted, and take any randomness from its `rng`.
        """

    def encode(self, features: Features) -> Any:
        """Turn one sensor's features into the codes that it sends.

        Parameters
        ----------
        features : ndarray, [..., N]
            One sensor's features of one or more objects.

        Returns
        -------
        array, [..., d]
            Real codes, which may be negative. Their number d must be the same in every call.
        """
        raise NotImplementedError(f"{type(self).__name__} must define encode(features)")

    def decode(self, pooled: Features) -> Any:
        """Turn the pooled codes, as the server received them, into an estimate of the pooled
        features.

        Parameters
        ----------
        pooled : ndarray, [..., d]
            The link's estimate of the pooled codes of one or more objects.

        Returns
        -------
        array, [..., N]
            The estimate of the pooled features.
        """
        raise NotImplementedError(f"{type(self).__name__} must define decode(pooled)")

    def search_space(self, sensors: int) -> SearchSpace:
        """Return the values that `compare` may try for each key, from cheapest to most faithful.

        Parameters
        ----------
        sensors : int
            The number of sensors at the sweep point.

        Returns
        -------
        dict
            Each key's values, as for `Scheme.search_space`. By default no key is searched.
        """
        return {}


class NoTransform(Transform):
    """No transform: the link carries the features themselves. State it to keep `compare` from
    trying any."""

    kind = "none"

    size: int | None = setting(None, "It has no effect, and lets a sweep change `kind`.", ge=1)
