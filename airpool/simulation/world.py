"""A sweep point's simulated world, and the one place where its truth meets the frame."""

from dataclasses import dataclass, replace

import numpy as np

from airpool.mac.frame import Frame
from airpool.mac.link import Link, flight_samples, plan_link
from airpool.phy import fading
from airpool.phy.air import Air, Scene
from airpool.phy.ofdm import Ofdm
from airpool.phy.radios import SyncSettings
from airpool.phy.rf import RfSettings
from airpool.simulation.schema import Point
from airpool.streams import Streams
from airpool.trace import Trace

_CLEAR_GAIN = 100.0


@dataclass(frozen=True)
class World:
    link: Link
    scene: Scene

    @classmethod
    def of(cls, point: Point, sensors: int) -> "World":
        ofdm, channel = Ofdm(point.ofdm), point.channel
        model = fading.MODELS[channel.model](channel, ofdm, sensors)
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

    def open_round(self, streams: Streams, trace: Trace | None = None) -> tuple[Frame, Air]:
        air = Air(self.scene, streams, trace)
        closed_loop = self.link.radios.sync.mode == self.link.sounder.settings.mode == "estimated"
        return Frame(self.link, air, None if closed_loop else air, trace), air

    def readings(self, frame: Frame, air: Air) -> dict[str, float]:
        """What the instruments show after a round. Nothing here reaches sensors or server."""
        if frame.lock is None:
            return {}
        radios, meter, locked = self.link.radios, air.meter, frame.lock.locked
        found = frame.air_time_ms() | {"missed": 1 - np.count_nonzero(locked) / len(locked)}
        frequency_hz, lateness_s = air.residuals(frame.lock.tuning)
        if locked.any():
            found["residual_cfo_hz"] = float(frequency_hz**2 @ locked) / np.count_nonzero(locked)
        if frame.trace:
            frame.trace.keep_first(residual_hz=frequency_hz, lateness_s=lateness_s, locked=locked)
        allowed = radios.budget * radios.ofdm.occupancy * radios.sensors * frame.spent["payload"]
        if allowed:
            found["tx_power_db"] = meter.energy / allowed
        if (peak := meter.peak_ratio()) is not None:
            found["papr_db"] = peak
        if meter.wanted:
            found["tx_evm_db"] = meter.distortion / meter.wanted
        return found


def simpler_worlds(point: Point, world: World) -> list[World]:
    """Three steps towards `world`: no disturbance at all, noise, then fading under ideal radios."""
    ideal = {
        "csi": point.csi.model_copy(update={"mode": "perfect"}),
        "sync": SyncSettings(mode="perfect"),
        "rf": RfSettings(),
    }
    steps = (
        (fading.ChannelSettings(model="awgn"), np.inf),
        (fading.ChannelSettings(model="awgn"), world.link.snr_db),
        (point.channel.model_copy(update={"speed_mps": 0.0}), world.link.snr_db),
    )
    worlds = []
    for channel, snr_db in steps:
        link = point.link.model_copy(update={"snr_db": snr_db, "power_dbm": None})
        simpler = point.model_copy(update=ideal | {"channel": channel, "link": link})
        worlds.append(World.of(simpler, world.link.radios.sensors))
    # A scheme keeps its own threshold, which may lie above 1. Inversion undoes this extra gain.
    for index, plain in enumerate(worlds[:2]):
        radios = replace(plain.scene.radios, path_gains=_CLEAR_GAIN * plain.scene.radios.path_gains)
        worlds[index] = replace(plain, scene=replace(plain.scene, radios=radios))
    return worlds
