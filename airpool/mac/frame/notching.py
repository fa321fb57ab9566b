"""Notch filters before the receivers of beacons and ranging symbols."""

from typing import Any

from airpool.phy.radios import Medium
from airpool.phy.receiver.noise_floor import notched
from airpool.support.arraytypes import Samples


class Notching:
    """A medium whose recordings of beacons and ranging symbols are rid of narrow interferers."""

    def __init__(self, medium: Medium) -> None:
        self._medium = medium

    def downlink(self, *arguments: Any) -> Samples:
        return notched(self._medium.downlink(*arguments))

    def ranging(self, *arguments: Any) -> Samples:
        return notched(self._medium.ranging(*arguments))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._medium, name)
