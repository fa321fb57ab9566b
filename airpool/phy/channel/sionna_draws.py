"""TR 38.901's CDL and UMi channels, drawn by Sionna. This is the only module that imports it.

Every antenna is isotropic and vertically polarised. The server's stand along y and face x.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from airpool.phy.sionna_install import require_sionna_1
from airpool.support import frameworks
from airpool.support.arraytypes import Floats, Gains, Mask, Samples

SERVER_HEIGHT_M, SENSOR_HEIGHT_M = 10.0, 1.5  # TR 38.901 table 7.2-1
# TR 38.901 table 7.5-3: a cluster's rays lie in pairs, at ± these multiples of its angle spread.
_RAY_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
_LINKS_AT_ONCE = 256  # Sionna holds every ray at every antenna, several times over
_ANY_CARRIER_HZ = 3.5e9  # a still CDL channel depends on it only through the spacing
_PRECISION = "single"
_GENERATOR_IN_USE = threading.Lock()


@dataclass(frozen=True)
class Clusters:
    """The path gains and delays of channels that Sionna drew.

    `gains` [locations, draws, antennas, paths] have unit mean power, and `delays` are
    [locations, draws, paths]. `k_factors` [locations] are the direct path's power over that of all
    the others.
    """

    gains: Samples
    delays: Floats
    k_factors: Floats


@dataclass(frozen=True)
class Drop:
    """The large-scale parameters of one placement of the sensors, which hold in every round.

    Each is [sensors]. Shadowing adds to the path loss.
    """

    line_of_sight: Mask
    path_loss_db: Floats
    shadowing_db: Floats
    delay_spread_s: Floats


def cdl_clusters(
    letter: str, directions_deg: Floats, antennas: int, spacing_wavelengths: float, seed: int
) -> Clusters:
    """Draw a 3GPP CDL channel with Sionna for each of `directions_deg` [locations, draws].

    Delays are in units of the delay spread. The array is rotated so that the direct path, or else
    the power-weighted circular mean of the rays, has that azimuth.
    """
    models, flat = _sionna().channel.tr38901, np.radians(directions_deg).ravel()
    arrays = _arrays(antennas, spacing_wavelengths, _ANY_CARRIER_HZ)
    model = models.CDL(
        letter.upper(), 1.0, _ANY_CARRIER_HZ, *arrays, "uplink", precision=_PRECISION
    )
    sample = model._cir_sampler  # CDL's own arguments give a whole batch one orientation

    def turned(azimuths: Floats, *arguments: Any) -> Any:
        """Run Sionna's channel sampler with each link's array rotated to its own azimuth."""
        rays, topology = arguments[-2:]
        mean = np.angle(
            np.sum(rays.powers.numpy()[0, ..., None] * np.exp(1j * rays.aoa[0].numpy()))
        )
        centre = float(topology.los_aoa[0, 0, 0]) if model.los else mean
        topology.rx_orientations = _tensor(np.outer(centre - azimuths, [1, 0, 0])[:, None])
        return sample(*arguments)

    drawn = []
    with _seeded(seed):
        for first in range(0, len(flat), _LINKS_AT_ONCE):
            azimuths = flat[first : first + _LINKS_AT_ONCE]
            model._cir_sampler = functools.partial(turned, azimuths)
            drawn.append(_by_sensor(*model(len(azimuths), 1, 1.0)))
    gains, delays = (
        np.concatenate(part, axis=1).reshape(*directions_deg.shape, *part[0].shape[2:])
        for part in zip(*drawn, strict=True)
    )
    k_factor = float(model.k_factor * model._powers[0, 0, 0, 0]) if model.los else 0.0
    return Clusters(gains, delays, np.full(len(gains), k_factor))


def umi_clusters(
    ground_m: Gains,
    chances: Floats,
    carrier_hz: float,
    draws: int,
    antennas: int,
    spacing_wavelengths: float,
    seed: int,
) -> tuple[Drop, Clusters]:
    """Draw 3GPP UMi channels with Sionna, for outdoor sensors at x + jy = `ground_m` [sensors].

    The large-scale parameters are drawn once, and the clusters `draws` times, and both are
    returned. A sensor has line of sight if its entry of `chances` is under the model's probability
    of that. Delays are in seconds.
    """
    models, tf = _sionna().channel.tr38901, frameworks.tensorflow()
    sensors = len(ground_m)
    batch = max(_LINKS_AT_ONCE // sensors, 1)

    class OneDrop(models.UMiScenario):  # type: ignore[name-defined,misc]
        """Sionna's UMi scenario, with each sensor's line of sight decided by `chances`."""

        @property
        def distance_3d(self) -> Any:
            """Return the 3-D distance between each sensor and the server.

            Sionna 1.2.2 returns the distance on the ground, which makes the loss too low.
            """
            return self._distance_3d

        def _sample_los(self) -> None:
            """Decide which sensors have line of sight, from random numbers drawn beforehand."""
            self._los = _tensor(chances) < self.los_probability

    arrays = _arrays(antennas, spacing_wavelengths, carrier_hz)
    scenario = OneDrop(carrier_hz, "low", *arrays, "uplink", False, False, _PRECISION)
    model = models.SystemLevelChannel(scenario)
    # Sionna 1.2.2 has -0.1481 for -1.1481. Only this model's own copy of the table is replaced.
    model._ray_sampler._ray_offsets = _tensor(np.outer(_RAY_OFFSETS, [1, -1]).ravel())
    positions_m = np.c_[ground_m.real, ground_m.imag, np.full(sensors, SENSOR_HEIGHT_M)]
    with _seeded(seed):  # what this draws is replaced below
        model.set_topology(
            ut_loc=_tensor(np.tile(positions_m, (batch, 1, 1))),
            bs_loc=_tensor(np.tile([0, 0, SERVER_HEIGHT_M], (batch, 1, 1))),
            ut_orientations=_tensor(np.zeros((batch, sensors, 3))),
            bs_orientations=_tensor(np.zeros((batch, 1, 3))),
            ut_velocities=_tensor(np.zeros((batch, sensors, 3))),
            in_state=tf.zeros((batch, sensors), tf.bool),
        )
    with _seeded(seed):  # from the stream's start, so that more sensors leave the first alone
        model._lsp = large = model._lsp_sampler()
        for name in ("ds", "asd", "asa", "sf", "k_factor", "zsa", "zsd"):
            setattr(large, name, tf.repeat(getattr(large, name)[:1], batch, axis=0))
        drawn = [_by_sensor(*model(1, 1.0)) for _ in range(0, draws, batch)]
    gains, delays_s = (np.concatenate(part, 1)[:, :draws] for part in zip(*drawn, strict=True))
    seen, loss_db, shadowing, spread_s, k_factors = (
        np.asarray(each, float)[0, 0]
        for each in (scenario.los, scenario.basic_pathloss, large.sf, large.ds, large.k_factor)
    )
    drop = Drop(seen > 0, loss_db, -10 * np.log10(shadowing), spread_s)
    return drop, Clusters(gains, delays_s, seen * k_factors)


@functools.cache
def _sionna() -> Any:
    """Import and return `sionna.phy`, after checking that it is Sionna 1."""
    require_sionna_1()
    frameworks.tensorflow()
    import sionna.phy

    return sionna.phy


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed Sionna's random generator within a `with` block, and restore its state afterwards.

    Sionna has one generator for the whole process, so the block holds a lock.
    """
    with _GENERATOR_IN_USE:
        generator = _sionna().config.tf_rng
        state = generator.state.numpy()
        generator.reset_from_seed(seed)
        try:
            yield
        finally:
            generator.reset(state)


def _tensor(values: Any) -> Any:
    """Return values as a float32 TensorFlow constant."""
    return frameworks.tensorflow().constant(np.asarray(values, np.float32))


def _arrays(antennas: int, spacing_wavelengths: float, carrier_hz: float) -> tuple[Any, Any]:
    """Return Sionna's models of a sensor's single antenna and of the server's linear array."""
    models, kind = _sionna().channel.tr38901, ("single", "V", "omni", carrier_hz)

    class FromFirst(models.AntennaArray):  # type: ignore[name-defined,misc]
        """Sionna's antenna array, with its origin at the first antenna."""

        @property
        def ant_pos(self) -> Any:
            """Return the antennas' positions relative to the first, instead of the centre.

            More antennas then leave the first ones where they are.
            """
            return super().ant_pos - super().ant_pos[0]

    return models.Antenna(*kind, precision=_PRECISION), FromFirst(
        1, antennas, *kind, horizontal_spacing=spacing_wavelengths, precision=_PRECISION
    )


def _by_sensor(a: Any, tau: Any) -> tuple[Samples, Floats]:
    """Convert Sionna's path gains and delays to numpy arrays with the sensors on the first axis.

    They are [sensors, batch, antennas, paths] and [sensors, batch, paths]. Sionna pads with paths
    of no gain that come a second late, and these get the delay 0.
    """
    gains = a.numpy()[:, 0, :, :, 0, :, 0].transpose(2, 0, 1, 3)
    delays = tau.numpy()[:, 0].swapaxes(0, 1).astype(float)
    return gains, np.where(gains.any(axis=2), delays, 0)
