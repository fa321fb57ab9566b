"""A user's own channel model."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from airpool.phy.channel import interpolation
from airpool.phy.channel.array import ServerSettings
from airpool.phy.channel.fading import Fade, Profile, Sites, check_delay
from airpool.phy.channel.gain_distribution import SampledDistribution
from airpool.phy.channel.idle_keys import ARRAY_KEYS, changed
from airpool.phy.channel.path_search import stacked
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Gains
from airpool.support.checks import shaped_array
from airpool.support.errors import InputError, located
from airpool.support.plugins import Plugin, calling, register
from airpool.support.settings import leaves

CHANNELS: dict[str, type["Channel"]] = {}

_PROBED_LINKS, _FEWEST_PROBES = 2**13, 256
_PROBED_SUBCARRIERS = 32
_UNLIKE = 6.0  # standard errors from the common mean gain at which a sensor counts as different

_Paths = tuple[Gains, Floats, Floats]  # gains, delays in samples, radians per sample


class Channel(Plugin, ChannelSettings):
    """The base class for a user's own fading model.

    Define a subclass with a `kind` and a `draw` method, and `channel.model` can then name it. Its
    annotated attributes join the keys of a scenario's [channel].

    Attributes
    ----------
    kind : str
        The model's name in `channel.model`.
    doppler_hz : float
        The largest Doppler shift at the scenario's `speed_mps` and `carrier_hz`, for use in `draw`.

    Examples
    --------
    >>> import airpool, numpy as np
    >>> class TwoRay(airpool.Channel):
    ...     kind = "two-ray"
    ...     echo_db: float = -6.0
    ...
    ...     def draw(self, sensors, rng):
    ...         phases = np.exp(2j * np.pi * rng.random((sensors, 2)))
    ...         return phases * [1, 10 ** (self.echo_db / 20)], [0, 300e-9]
    >>> keys = {"channel": {"model": "two-ray"}, "schemes": {"air": {"kind": "analog"}}}
    >>> link = airpool.open_link(airpool.load_scenario(keys, {"pooling": "average"}))
    >>> link.aggregate(np.eye(4)).heard.tolist()
    [True, True, True, True]
    """

    model: str  # type: ignore[assignment]

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Register a new subclass under its `kind`, so that `channel.model` can name it."""
        super().__pydantic_init_subclass__(**options)
        register(cls, CHANNELS, leaves(ChannelSettings.model_fields["model"].annotation))

    def draw(self, sensors: int, rng: np.random.Generator) -> Any:
        """Draw every sensor's propagation paths for one round. A subclass must define this.

        As with a channel file, each sensor's first path is then moved to delay 0, and one factor
        scales all draws to unit mean power. Add a parameter named `server` to be given the keys of
        [server], and `server.steering(directions_deg)`.

        Parameters
        ----------
        sensors : int
            The number of sensors.
        rng : numpy.random.Generator
            The only source of randomness that may be used.

        Returns
        -------
        gains : complex array, [sensors, paths]
            Each path's gain. With several antennas it is [sensors, antennas, paths].
        delays_s : array, [sensors, paths] or [paths]
            Each path's delay, in seconds.
        doppler_hz : array, [sensors, paths] or [paths], optional
            Each path's Doppler shift. Without this third item the channel is static.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(sensors, rng)")


class DrawnFading:
    """A fading model that takes its channels from the `draw` method of a user's `Channel`.

    Its long-term statistics come from separate draws that no round meets, at the first antenna.
    """

    def __init__(self, channel: Channel, ofdm: Ofdm, sensors: int, server: ServerSettings) -> None:
        self._antennas = server.antennas
        self._asked = {"server": server} if _takes_server(channel) else {}
        self._channel, self._rate_hz = channel, ofdm.sample_rate_hz
        self._reach = interpolation.reach_for(ofdm.occupancy)
        self.first_tap, self.taps_of_paths = -self._reach, np.zeros((0, 0))
        self.sites: Sites | None = None
        self.notes: list[str] = []
        self.warnings = [
            f"server.{key} has no effect, since the draw method of channel {channel.model} takes "
            "no server argument."
            for key in changed(server, () if self._asked else ARRAY_KEYS)
        ]
        rng, count = np.random.default_rng(0), max(_PROBED_LINKS // sensors, _FEWEST_PROBES)
        gains, delays, rates = self._paths([rng] * count, sensors, 1)
        gains = gains[:, 0]
        bins = ofdm.bins[:: max(ofdm.subcarriers // _PROBED_SUBCARRIERS, 1) | 1]
        turns = -2j * np.pi / ofdm.fft_size * delays
        power = np.abs([np.sum(gains * np.exp(turns * k), axis=1) for k in bins]).T ** 2
        if not (mean := float(power.mean())) > 0:
            raise InputError(f"channel {channel.model}: every gain that it draws is zero")
        self._scale = mean**-0.5
        self.doppler_hz = float(np.abs(rates).max()) * self._rate_hz / (2 * np.pi)
        if channel.speed_mps and not self.doppler_hz:
            raise InputError(
                f"channel {channel.model}: its paths do not move; set speed_mps = 0, or have draw "
                "return each path's Doppler shift too"
            )
        distribution = _distribution(power.reshape(count, sensors, -1) / mean)
        self.profile = Profile.of_paths(gains, delays, distribution)

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """Draw each round's channels from the user's model, scaled to unit mean power."""
        gains, delays, rates = self._paths(rngs, sensors, self._antennas)
        grid = np.arange(self.first_tap, round(float(delays.max())) + self._reach + 1)
        pulses = interpolation.windowed_sinc(grid - delays[..., None], self._reach)
        moving = rates[..., None] if self.doppler_hz else None
        return Fade(self._scale * gains[..., None], moving, pulses)

    def _paths(self, rngs: Sequence[np.random.Generator], sensors: int, antennas: int) -> _Paths:
        """Call the user's channel model once for each generator, and stack the paths that it draws.

        Gains are [links, antennas, paths]. Delays (samples) and Doppler shifts (radians per sample)
        are [links, paths]. Zeros pad a draw that has fewer paths than another.
        """
        with located(f"channel {self._channel.model}"), calling(self._channel, "draw"):
            drawn = [
                self._checked(self._channel.draw(sensors, rng, **self._asked), sensors, antennas)
                for rng in rngs
            ]
        gains, delays, rates = (stacked(list(part)) for part in zip(*drawn, strict=True))
        return gains, delays, rates

    def _checked(self, drawn: Any, sensors: int, antennas: int) -> _Paths:
        """Check one draw of a user's channel model, and convert it to the simulator's units.

        It returns gains, delays in samples after each sensor's first path, and Doppler shifts in
        radians per sample.
        """
        if not isinstance(drawn, tuple) or len(drawn) not in (2, 3):
            raise InputError("draw must return gains and delays_s, and perhaps doppler_hz")
        gains = self._by_antenna(drawn[0], sensors)
        shape, by_path = (sensors, gains.shape[2]), []
        for name, given in zip(("delays_s", "doppler_hz"), (*drawn[1:], 0.0), strict=False):
            array = shaped_array(name, given, {"...": None})
            if array.dtype.kind == "c" or array.shape not in ((), shape[1:], shape):
                raise InputError(f"{name} must be real, and [paths] or [sensors, paths] = {shape}")
            by_path.append(np.broadcast_to(array, shape).astype(float))
        if not (gains.size and all(np.isfinite(each).all() for each in (gains, *by_path))):
            raise InputError("there must be one or more paths, with no NaN or infinity")
        used = gains.any(axis=1)
        first = np.where(used, by_path[0], np.inf).min(axis=1, keepdims=True)
        delays = np.where(used, by_path[0] - first, 0) * self._rate_hz
        check_delay(float(delays.max()))
        return gains[:, :antennas].astype(complex), delays, 2 * np.pi * by_path[1] / self._rate_hz

    def _by_antenna(self, given: Any, sensors: int) -> Gains:
        """Check the shape of a user's path gains, and return them as [sensors, antennas, paths]."""
        gains = shaped_array("gains", given, {"...": None})
        if gains.ndim < 3 and self._antennas == 1:
            return shaped_array("gains", gains, {"sensors": sensors, "paths": None})[:, None]
        if gains.ndim < 3:
            raise InputError(
                f"gains {gains.shape} has no axis of antennas, and server.antennas = "
                f"{self._antennas}; define draw(self, sensors, rng, server) and return "
                "[sensors, server.antennas, paths]"
            )
        axes = {"sensors": sensors, "antennas": self._antennas, "paths": None}
        return shaped_array("gains", gains, axes)


def _takes_server(channel: Channel) -> bool:
    """Return whether a user's channel model has a `server` parameter in its `draw` method."""
    return "server" in inspect.signature(channel.draw).parameters


def _distribution(power: Floats) -> SampledDistribution:
    """Build the empirical distribution of power gains [draws, sensors, subcarriers].

    All sensors share one, unless their mean gains clearly differ.
    """
    means = power.mean(axis=2)
    error = np.maximum(means.std(axis=0) / np.sqrt(len(means)), 1e-3)
    if (np.abs(means.mean(axis=0) - 1) < _UNLIKE * error).all():
        return SampledDistribution(power.reshape(1, -1))
    return SampledDistribution(power.swapaxes(0, 1).reshape(power.shape[1], -1))
