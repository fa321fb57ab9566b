"""What sensors and server keep from one round of an episode to the next."""

from dataclasses import dataclass, field
from typing import Any

from airpool.mac.frame.acquisition import Lock
from airpool.mac.frame.clock import Clock
from airpool.mac.frame.link import Link
from airpool.mac.frame.stream.tracking import HeldLock, Step, Tracker
from airpool.phy.radios import Medium
from airpool.support.trace import Trace


@dataclass
class Episode:
    """The state of the episode with this `number`, as sensors and server know it.

    The current round begins at `time`, which is `waited` after its object came. The one before it
    ended at `busy_until`. All three are in samples from the episode's start. `memory` is the
    scheme's, and `channels` holds the frame's own `KeptChannels`, which last as long as a lock.
    """

    number: int
    time: int = 0
    waited: int = 0
    busy_until: int = 0
    memory: dict[Any, Any] = field(default_factory=dict)
    channels: dict[Any, Any] = field(default_factory=dict)
    _gap: int = 0
    _step: Step = "acquire"
    _held: HeldLock | None = None
    _before: HeldLock | None = None
    _tracker: Tracker | None = None
    _retries: int | None = None

    def begin(self, due: int) -> int:
        """Begin the next round at the time `due`, or as soon after it as the air is free, and
        return the samples since the last one began."""
        time, self._step = max(due, self.busy_until), "acquire"
        self._before, self._held = self._held, None
        if self._before and self._tracker:
            self._step = self._tracker.step(self._before, time - self.time, self._retries)
            if self._step != "coast":
                time = max(time, self.busy_until + self._tracker.lead_in)
        self._gap, self.time, self.waited = time - self.time, time, time - due
        return self._gap

    def lock(self, link: Link, medium: Medium, clock: Clock, trace: Trace | None) -> Lock:
        """Lock the sensors for this round with their timing advances, and charge the `clock`."""
        assert link.stream is not None
        self._tracker = self._tracker or Tracker(link.radios, link.acquisition, link.stream)
        if self._before is None or self._step == "acquire":
            medium.wake(-self._tracker.lead_in)
            lock, self._held = self._tracker.acquire(medium, trace)
            clock.acquisition = self._tracker.lead_in
            self.channels.clear()
            self._retries = None if self._retries is None else self._retries + 1
        else:
            lock, self._held = self._tracker.track(medium, self._before, self._gap, self._step)
            clock.tracking = link.acquisition.whole.shape[1] * (self._step == "track")
        return lock

    @property
    def lock_age(self) -> int:
        """Return the samples from the round that acquired the sensors to this one."""
        return self._held.age if self._held else 0

    def end(self, samples: int, misses_sensors: bool) -> None:
        """End a round that took so many `samples`. If the server `misses_sensors`, it will soon
        acquire them all again, and ever less often while that does not help."""
        self.busy_until = self.time + samples
        self._retries = (self._retries or 0) if misses_sensors else None
