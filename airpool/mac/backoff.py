"""Power back-off that keeps sensors within their budget when they invert imperfect estimates."""

import math
from collections.abc import Callable

import numpy as np

from airpool.mac.context import Context
from airpool.mac.frame.batch import FrameBatch
from airpool.support.arraytypes import Samples

_SOUNDINGS = 768  # rounds times sensors
_ROUNDS = (2, 64)
_SURE = 2.0  # standard errors by which the power must exceed the budget to count


def inversion_excess(context: Context, precoder_of: Callable[[FrameBatch], Samples]) -> float:
    """Measure in rehearsals the factor, 1 or more, by which channel inversion overspends the
    sensors' power budget.

    `precoder_of` sounds a batch of rounds and returns the precoders [rounds, sensors, subcarriers].
    The budget is planned on the channel's statistics, but sensors invert what is fed back. Noisy or
    coarse estimates have other statistics, which a sensor sees in its own power over time.
    """
    if context.link.sounder.settings.mode == "perfect":
        return 1.0
    rounds = int(np.clip(_SOUNDINGS // context.sensors, *_ROUNDS))
    precoders = precoder_of(context.rehearse_batch(range(-rounds, 0)))
    loads = np.mean(np.abs(precoders) ** 2, axis=2, dtype=float) / context.budget
    gains = context.path_gains * context.link.profile.distribution.expect(np.positive, 0, math.inf)
    alike = [loads[:, gains == gain] for gain in np.unique(gains)]
    excess = 1.0
    for own in (loads, *alike):
        if own.mean() - _SURE * own.std(ddof=1) / math.sqrt(own.size) > 1:
            excess = max(excess, float(own.mean()))
    return excess
