"""What every scheme is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from airpool.mac.frame.clock import Frame
from airpool.mac.frame.link import Link
from airpool.pooling.task import Task
from airpool.support.arraytypes import Features
from airpool.support.settings import Settings

SETTING_BITS = 16  # of each number that the server tells the sensors beforehand


@dataclass(frozen=True)
class Context:
    """`rehearsal(i)` opens the i-th of a series of rounds that are never scored."""

    task: Task
    link: Link
    rehearsal: Callable[[int], Frame]


@dataclass(frozen=True)
class Outcome:
    """The pooled estimate [N], and counters by result column. Air time comes from the frame
    unless a counter replaces it. A counter for a column in decibels is the linear power ratio."""

    pooled: Features
    counters: dict[str, float] = field(default_factory=dict)


class Scheme(Protocol):
    """`facts` are result columns that hold for every round; `notes` are told to the user."""

    facts: dict[str, float]
    notes: list[str]

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Outcome:
        """Carry features [sensors, N]. `rng` is for a scheme that has no waveform to add noise
        to."""
        ...


class Lockstep(Protocol):
    """A scheme whose air time is the same in every round can run several on one frame. That shares
    the cost of setting them up, and changes no result."""

    rounds_at_once: int

    def run_together(self, features: Sequence[Features], frame: Frame) -> list[Outcome]: ...


def rounds_at_once(scheme: Scheme) -> int:
    return getattr(scheme, "rounds_at_once", 1)


class SchemeSettings(Settings):
    def build(self, context: Context) -> Scheme:
        raise NotImplementedError


def setup_bits(task: Task, sent: int, numbers: int) -> int:
    """The one-off message: some numbers, and a bit for each dimension unless all are sent."""
    return numbers * SETTING_BITS + (task.size if sent < task.size else 0)
