"""One sweep point's cell, as each of its schemes meets it."""

from collections.abc import Sequence

from airpool.simulation.running.acquisition_cache import AcquisitionCache
from airpool.simulation.running.cell import Cell
from airpool.simulation.scenario.schema import Point
from airpool.support.errors import InputError
from airpool.support.recent import Recent
from airpool.support.streams import Streams


class Cells:
    """The cells of one sweep point's schemes, which all meet the same fades.

    `shared` has the scenario's [csi], the full frame and all sensors. A scheme's own cell may
    differ from it in those alone. Cells and acquisitions are stored in `kept`, beside those of
    other points.
    """

    def __init__(self, shared: Cell, point: Point, kept: Recent) -> None:
        self.shared, self._csi, self._kept = shared, point.csi, kept

    def of(self, point: Point, name: str) -> Cell:
        """Return the cell with the named scheme's own [csi] keys, frame and senders.

        `point` is this sweep point, or one that differs from it only in its schemes.
        """
        own, cell, sensors = point.for_scheme(name), self.shared, self.shared.radios.sensors
        scheme = own.schemes[name]
        if own.csi != self._csi:
            air = cell.fading, cell.medium.interferers
            cell = self._kept.get((self, own.csi), lambda: Cell.of(own, sensors, *air))
        if scheme.lean_frame:
            cell = self._kept.get((self, own.csi, "lean"), cell.lean)
        if scheme.senders is None:
            return cell
        _check_senders(point, name, sensors)
        key = self, own.csi, scheme.senders, scheme.select_by, scheme.on_air, scheme.lean_frame
        return self._kept.get(key, lambda: cell.selecting(scheme))

    def acquisitions(
        self, point: Point, name: str, coming: Sequence[Streams] = ()
    ) -> AcquisitionCache | None:
        """Return the acquisition cache that the named scheme shares with schemes like it.

        An acquisition depends on who takes part and on the round's beacon, and of [csi] only on the
        kind and the rate of signalling.
        """
        cell = self.of(point, name)
        link, csi = cell.link, cell.link.sounder.settings
        key = (
            self,
            cell.acquired_sensors,
            csi.signalling,
            csi.feedback_mbps,
            link.lean_frame,
            link.measures_noise,
        )
        return cell.acquisitions(coming, self._kept.get(key, dict))


def _check_senders(point: Point, name: str, sensors: int) -> None:
    """Refuse more senders than there are sensors, or a choice by channel among unlike sensors."""
    scheme = point.schemes[name]
    if isinstance(scheme.senders, tuple):
        if max(scheme.senders) >= sensors:
            raise InputError(
                f"schemes.{name}.senders lists sensor {max(scheme.senders)}, but the {sensors} "
                f"sensors are numbered from 0 to {sensors - 1}"
            )
    elif (scheme.senders or 0) > sensors:
        raise InputError(
            f"schemes.{name}.senders = {scheme.senders}, but there are only {sensors} sensors"
        )
    if scheme.select_by == "channel" and point.pooling_function.sensors_differ:
        raise InputError(
            f'schemes.{name}.select_by = "channel" needs sensors that stand in for each other, as '
            f'those of {point.pooling} pooling do not; use "spread"'
        )
