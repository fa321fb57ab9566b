"""The maximum of signed values, for links that can only find that of values above zero.

A maximum commutes with a shift of each dimension, and does not depend on the values below it. So
sensors subtract a floor that the pooled value all but never goes under, and clip at zero.
"""

import math

import numpy as np

from airpool.pooling.correction import Correction, classifier_after
from airpool.pooling.functions import Pooling
from airpool.pooling.task import MappedObjects, Task
from airpool.support.arraytypes import Features

_MARGIN, _FEWEST_OBJECTS = 3.0, 16


def raised_task(task: Task) -> tuple[Task, Correction]:
    """Return the task of pooling signed features above their floor, and the correction that takes
    its pooled vectors back down.

    The floor lies under each dimension's least pooled value in the calibration, by 3/√objects of
    their range. The higher it is, the sparser the symbols, and the more the largest stands out. It
    is never under the least value of any sensor, which also serves if there are few objects.
    """
    pooled, floor = task.pooled, task.sample.min(axis=(0, 1))
    if len(pooled) >= _FEWEST_OBJECTS:
        margin = np.ptp(pooled, axis=0) * np.float32(_MARGIN / math.sqrt(len(pooled)))
        floor = np.maximum(floor, pooled.min(axis=0) - margin)
    lowering = Correction(np.ones(task.size, np.float32), floor)
    raised = MappedObjects(task.calibration, lambda own: above_floor(own, lowering), task.size)
    classifier = classifier_after(lowering, task.classifier)
    flags = {"is_draft": task.is_draft, "is_compressed": task.is_compressed}
    return Task(Pooling("max"), raised, classifier, task.groups, **flags), lowering


def above_floor(features: Features, lowering: Correction) -> Features:
    """Return how far features [..., N] lie above their floor, and zero for those under it."""
    return np.asarray(np.maximum(features - lowering.offset, 0))
