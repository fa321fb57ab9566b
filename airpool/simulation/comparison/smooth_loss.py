"""A smooth stand-in for the count of objects whose class a link changes.

A few hundred objects hold only a handful of changed classes, too few to rank settings by. But the
count is just one case of a wider question: if each class score had a small random offset, how often
would the link change the decision? With Gumbel offsets, the least that this can be is the total
variation distance between the two softmax distributions. Every close call then adds a share, and
the result tends to the count as the offsets shrink.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from airpool.pooling.disagreement import Leads, as_logits
from airpool.support.arraytypes import Floats

# The offsets' scale is a share of the lead of the closest calls. It stays far below the usual lead,
# so that a clear change counts in full.
_OF_A_CLOSE_LEAD, _OF_THE_USUAL_LEAD = 0.35, 0.15
_CLOSE_CALLS_PER_CHANGE, _FEWEST_CLOSE_CALLS, _MOST_CLOSE_CALLS = 3, 30, 200
_LEAST_GAIN, _TINY = 0.05, 1e-30


def smoothed_changes(parts: Sequence[Floats], allowed: float) -> Floats:
    """Return each round's smoothed chance [rounds] that the link changes its object's class.

    Each of the `parts` holds one fit's class scores [rounds, 2, classes], with error-free pooling
    and over the link. `allowed` is the share of changes near which the result should be accurate.
    """
    scores = np.concatenate(parts)
    if scores.shape[2] < 2:
        return np.zeros(len(scores))
    exact, linked = as_logits(scores).swapaxes(0, 1)
    leads = Leads(exact)
    calls = _CLOSE_CALLS_PER_CHANGE * allowed * len(exact)
    close = min(np.clip(calls, _FEWEST_CLOSE_CALLS, _MOST_CLOSE_CALLS) / len(exact), 0.5)
    scales = np.quantile(leads.exact, [close, 0.5]) * [_OF_A_CLOSE_LEAD, _OF_THE_USUAL_LEAD]
    scale = max(float(scales.min()), _TINY)
    # A link that shrinks all scores alike changes no class, so each fit's common gain is undone.
    fit = np.repeat(np.arange(len(parts)), [len(each) for each in parts])
    shared, power = (
        np.bincount(fit, leads.exact * each) for each in (leads.of(linked), leads.exact)
    )
    gain = np.maximum(shared / np.maximum(power, _TINY**2), _LEAST_GAIN)[fit, None]
    difference = softmax(exact / scale, axis=1) - softmax(linked / gain / scale, axis=1)
    return np.asarray(np.abs(difference).sum(axis=1) / 2)
