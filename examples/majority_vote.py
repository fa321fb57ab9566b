"""Majority vote on two tones: airpool run majority_vote.toml --plugin majority_vote.py"""

import numpy as np
from pydantic import Field

import airpool


class MajorityVote(airpool.Scheme):
    """Each sensor lights one of a feature's two tones, and the server takes the louder."""

    kind = "majority-vote"
    share: float = Field(1.0, gt=0)  # of the power budget

    def fit(self, context):
        values, self._width = context.calibration, context.subcarriers
        self._threshold = 0.0 if context.signed else np.median(values)
        above = values > self._threshold
        self._levels = np.array([values[~above].mean(), values[above].mean()])
        self._amplitude = np.sqrt(2 * self.share * context.budget)  # half of the tones are dark

    def run(self, features, frame, rng):
        sensors, size = features.shape
        votes = features > self._threshold
        tones = np.stack([~votes, votes], axis=2).reshape(sensors, 2 * size)
        tones = np.pad(tones, ((0, 0), (0, -2 * size % self._width)))
        phases = np.exp(2j * np.pi * rng.random(tones.shape))  # or equal votes could cancel
        heard = frame.send((self._amplitude * tones * phases).reshape(sensors, -1, self._width))
        energy = np.sum(abs(heard) ** 2, axis=0).ravel()[: 2 * size].reshape(size, 2)
        winners = energy.argmax(axis=1)
        if (clear := 2 * votes.sum(axis=0) != sensors).any():
            frame.report(upsets=np.mean((winners != (votes.mean(axis=0) > 0.5))[clear]))
        return self._levels[winners]
