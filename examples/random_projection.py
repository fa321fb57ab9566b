"""A transform: airpool run random_projection.toml --plugin random_projection.py"""

import numpy as np

import airpool


class RandomProjection(airpool.Transform):
    kind = "random-projection"
    averaged = True  # The link averages the codes, even where the server wants a maximum.
    size: int = 96  # a key of [schemes.NAME.transform]

    def fit(self, context):
        self._matrix = context.rng.normal(size=(context.size, self.size))
        context.deploy(parameters=self._matrix.size, multiplications=self._matrix.size)
        codes = self.encode(context.calibration).mean(axis=1)
        self._weights = np.linalg.pinv(codes, rtol=0.03) @ context.pool(context.calibration)

    def encode(self, features):  # [..., N] -> [..., size]
        return features @ self._matrix

    def decode(self, pooled):  # [..., size] -> [..., N]
        return pooled @ self._weights
