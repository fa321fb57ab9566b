"""A sweep point's simulated cell, and the one place where its truth meets the frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from airpool.mac.frame.clock import Frame
from airpool.mac.frame.link import Link, flight_samples, plan_link
from airpool.mac.scheme import Lockstep, Outcome, Scheme, rounds_at_once
from airpool.phy.air.medium import Air, Scene
from airpool.phy.channel.models import MODELS
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.radios import SyncSettings
from airpool.phy.rf import RfSettings
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_CLEAR_GAIN = 100.0


@dataclass(frozen=True)
class Cell:
    link: Link
    scene: Scene

    @classmethod
    def of(cls, point: Point, sensors: int) -> "Cell":
        ofdm, channel = Ofdm(point.ofdm), point.channel
        model = MODELS[channel.model](channel, ofdm, sensors)
        link = plan_link(
            point.link,
            point.csi,
            point.sync,
            point.rf,
            ofdm,
            model.profile,
            channel.carrier_hz,
            channel.doppler_hz,
            sensors,
        )
        flights = flight_samples(point.link.distances_m(sensors), ofdm)
        return cls(link, Scene(link.radios, model, flights, int(link.acquisition.times[0])))

    def open_rounds(
        self, streams: Sequence[Streams], trace: Trace | None = None
    ) -> tuple[Frame, Air]:
        """A round for each of `streams`, side by side. A traced round must be alone."""
        air = Air(self.scene, streams, trace)
        closed_loop = self.link.radios.sync.mode == self.link.sounder.settings.mode == "estimated"
        return Frame(self.link, air, None if closed_loop else air, len(streams), trace), air

    def carry(
        self,
        scheme: Scheme,
        features: Sequence[Features],
        streams: Sequence[Streams],
        trace: Trace | None = None,
    ) -> Iterator[Outcome]:
        """Run a round for each of `features` [sensors, N], and add the instruments' readings."""
        step = rounds_at_once(scheme)
        for first in range(0, len(streams), step):
            frame, air = self.open_rounds(streams[first : first + step], trace)
            if step > 1:
                outcomes = cast(Lockstep, scheme).run_together(
                    features[first : first + step], frame
                )
            else:
                rng = streams[first].generator("equation noise")
                outcomes = [scheme.run(features[first], frame, rng)]
            for outcome, readings in zip(outcomes, self._readings(frame, air), strict=True):
                yield Outcome(outcome.pooled, readings | outcome.counters)

    def _readings(self, frame: Frame, air: Air) -> list[dict[str, float]]:
        """What the instruments show after each round. Nothing here reaches sensors or server."""
        if frame.lock is None:
            return [{"payload_ms": 0.0, "latency_ms": 0.0}] * frame.rounds
        radios, locked = self.link.radios, frame.lock.locked
        frequency_hz, lateness_s = air.residuals(frame.lock.correction)
        if frame.trace:
            frame.trace.keep_first(residual_hz=frequency_hz, lateness_s=lateness_s, locked=locked)
        counts = locked.reshape(frame.rounds, -1).sum(axis=1).tolist()
        squares = (frequency_hz**2 * locked).reshape(frame.rounds, -1).sum(axis=1).tolist()
        allowed = radios.budget * radios.ofdm.occupancy * radios.sensors * frame.spent["payload"]
        air_time, readings = frame.air_time_ms(), []
        for meter, count, square in zip(air.meters, counts, squares, strict=True):
            found = air_time | {"missed": 1 - count / radios.sensors}
            if count:
                found["residual_cfo_hz"] = square / count
            if allowed:
                found["tx_power_db"] = meter.energy / allowed
            if (peak := meter.peak_ratio()) is not None:
                found["papr_db"] = peak
            if meter.wanted:
                found["tx_evm_db"] = meter.distortion / meter.wanted
            readings.append(found)
        return readings


def simpler_cells(point: Point, cell: Cell) -> list[Cell]:
    """Three steps towards `cell`: no disturbance, noise, then fading under ideal radios."""
    ideal = {
        "csi": point.csi.model_copy(update={"mode": "perfect"}),
        "sync": SyncSettings(mode="perfect"),
        "rf": RfSettings(),
    }
    steps = (
        (ChannelSettings(model="awgn"), np.inf),
        (ChannelSettings(model="awgn"), cell.link.snr_db),
        (point.channel.model_copy(update={"speed_mps": 0.0}), cell.link.snr_db),
    )
    cells = []
    for channel, snr_db in steps:
        link = point.link.model_copy(update={"snr_db": snr_db, "power_dbm": None})
        simpler = point.model_copy(update=ideal | {"channel": channel, "link": link})
        cells.append(Cell.of(simpler, cell.link.radios.sensors))
    # A scheme keeps its own threshold, which may lie above 1. Inversion undoes this extra gain.
    for index, plain in enumerate(cells[:2]):
        radios = replace(plain.scene.radios, path_gains=_CLEAR_GAIN * plain.scene.radios.path_gains)
        cells[index] = replace(plain, scene=replace(plain.scene, radios=radios))
    return cells
