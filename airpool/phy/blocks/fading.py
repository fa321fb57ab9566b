"""Drawing multipath channels, and sending samples through them."""

from typing import Any

import numpy as np

from airpool.phy.air.superposition import Paths, superpose
from airpool.phy.blocks.arguments import checked_settings, whole_number
from airpool.phy.blocks.modem import Ofdm, modem_of
from airpool.phy.channel.fading import MAX_DELAY_SAMPLES
from airpool.phy.channel.models import open_fading
from airpool.phy.channel.plugin import CHANNELS
from airpool.phy.channel.settings import ChannelSettings
from airpool.support.arraytypes import Samples
from airpool.support.checks import finite_array
from airpool.support.errors import InputError


def draw_taps(
    ofdm: Ofdm, sensors: int, rng: np.random.Generator | int, *, times_s: Any = 0.0, **channel: Any
) -> tuple[Samples, int]:
    """Draw a random channel impulse response for each sensor, from a fading model.

    Parameters
    ----------
    ofdm : Ofdm
        The waveform, whose sample rate spaces the taps.
    sensors : int
        The number of responses to draw.
    rng : numpy.random.Generator or int
        The source of randomness, or a seed.
    times_s : float or array, [times], optional
        When to sample the channels, in seconds. They change at the rate that `speed_mps` sets.
    **channel
        Keys of a scenario's [channel], such as `model`, `delay_spread_ns` and `speed_mps`. "umi",
        `file_geometry` and `selectivity = "subchannel"` work only in a scenario.

    Returns
    -------
    taps : complex array, [sensors, taps], or [sensors, times, taps] for an array of times
        The responses, with no path loss: the mean power gain on the subcarriers is 1.
    first_tap : int
        The delay of the first tap, in samples. It is negative where paths lie between samples.

    Examples
    --------
    >>> from airpool import phy
    >>> taps, first_tap = phy.draw_taps(phy.Ofdm(), 4000, rng=1, model="rayleigh")
    >>> first_tap, round(float(np.sum(abs(taps) ** 2, axis=1).mean()), 1)
    (0, 1.0)
    """
    modem, sensors = modem_of(ofdm), whole_number("sensors", sensors, 1)
    own = CHANNELS.get(str(channel.get("model")), ChannelSettings)
    settings = checked_settings(own, **channel)
    if settings.selectivity == "subchannel":
        raise InputError('selectivity = "subchannel" has no impulse response')
    if settings.model == "umi" or settings.file_geometry:
        raise InputError("draw_taps applies no path loss, so umi and file_geometry need a scenario")
    finite_array("times_s", times_s, {"...": None}, real=True)
    times = np.asarray(times_s, float) * modem.sample_rate_hz
    if times.size == 0:
        raise InputError("times_s must hold one or more times")
    model = open_fading(settings, modem, sensors)
    fade = model.draw([np.random.default_rng(rng)], sensors)
    taps = fade.taps(np.arange(sensors), times.reshape(1, -1), model.taps_of_paths)
    return taps.astype(np.complex64).reshape(sensors, *times.shape, -1), model.first_tap


def apply_channel(samples: Any, taps: Any, first_tap: int = 0) -> Samples:
    """Filter each sensor's samples by its own impulse response, and return their sum.

    The sum is y[n] = Σ_k Σ_l taps[k, l]·x_k[n − l − first_tap]. No noise is added.

    Parameters
    ----------
    samples : array, [sensors, time]
        What each sensor sends, in complex baseband.
    taps : array, [sensors, taps]
        Each sensor's impulse response, with taps one sample apart.
    first_tap : int, optional
        The delay of the first tap in samples, as `draw_taps` returns it.

    Returns
    -------
    complex array, [time]
        The received samples. They are as long as the input, so later echoes are cut off.

    Examples
    --------
    >>> from airpool import phy
    >>> phy.apply_channel([[1, 0, 0], [0, 0, 1]], [[1, 0.5], [2, 0]]).real.tolist()
    [1.0, 0.5, 2.0]
    """
    samples = finite_array("samples", samples, {"sensors": None, "time": None})
    taps = finite_array("taps", taps, {"sensors": len(samples), "taps": None})
    delay = whole_number("first_tap", first_tap, -MAX_DELAY_SAMPLES, MAX_DELAY_SAMPLES)
    heard, still = np.zeros(samples.shape[1], np.complex64), np.zeros(len(samples))
    if samples.size and taps.size:
        filters = np.array(taps[:, None, None], np.complex64, order="C")
        superpose(samples, Paths(filters, 1.0, still + delay, still, still, still, 4), heard[None])
    return heard
