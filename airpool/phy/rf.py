"""Radio hardware: converters, IQ imbalance, phase noise and the amplifier."""

import functools
import math
from typing import Any

import numpy as np
import scipy.fft

from airpool.kernels import kernel
from airpool.kernels.elementary import normal, phasors
from airpool.support.arraytypes import Features, Floats, Indices, Samples
from airpool.support.settings import Settings, setting

_SHAPING_KEYS = {
    *("smoothness", "oversampling", "am_pm_deg", "aclr_limit_db"),  # of the amplifier
    *("pll_bandwidth_hz", "headroom_db"),
}


class RfSettings(Settings):
    """Radio hardware. All is ideal by default; the server's transmitter and oscillator always
    are."""

    backoff_db: float | None = setting(
        None, "Amplifier saturation over the power budget. Unset: linear.", ge=-30, le=100
    )
    smoothness: float = setting(2.0, "Rapp's p: higher is closer to a limiter.", ge=0.5, le=100)
    oversampling: int = setting(4, "Rate factor at which the amplifier runs.", ge=1, le=16)
    am_pm_deg: float = setting(
        0.0, "The amplifier's phase shift when its input is at the saturation power.", ge=-90, le=90
    )
    aclr_limit_db: float | None = setting(
        None,
        "Every scheme lowers its drive until each burst has this ACLR (transmitter.md). Unset: no "
        "limit.",
        gt=0,
        le=80,
    )
    clip_db: float | None = setting(
        None,
        "Clip and filter each payload burst at this level over its mean power. Unset: never, or "
        "under `aclr_limit_db` where it pays.",
        ge=0,
        le=40,
    )
    window_samples: int | None = setting(
        None,
        "Samples of the cyclic prefix over which a symbol fades into the next. Unset: none, or "
        "under `aclr_limit_db` as many as the waveform needs.",
        ge=0,
    )
    carrier_leakage_db: float | None = setting(
        None,
        "Each sensor's unmodulated carrier, over its power budget. Unset: none.",
        ge=-200,
        le=0,
    )
    linewidth_hz: float = setting(
        0.0, "Free-running (Wiener) phase noise: full 3 dB linewidth.", ge=0, le=1e7
    )
    phase_noise_deg: float = setting(0.0, "Phase noise of a locked synthesiser, RMS.", ge=0, le=180)
    pll_bandwidth_hz: float = setting(1e5, "Its 3 dB corner.", gt=0, le=1e9)
    iq_gain_db: float = setting(0.0, "Sensors' gain of I over Q.", ge=-20, le=20)
    iq_phase_deg: float = setting(0.0, "Sensors' quadrature error.", ge=-45, le=45)
    gain_error_db: float = setting(
        0.0, "RMS error of a sensor's gain between its pilots and its payload.", ge=0, le=20
    )
    dac_bits: int | None = setting(None, "Sensors' DAC resolution. Unset: exact.", ge=1, le=24)
    adc_bits: int | None = setting(None, "Every receiver's resolution. Unset: exact.", ge=1, le=24)
    headroom_db: float | None = setting(
        None,
        "Converters' full scale over the RMS of I or Q, held by gain control in each burst. "
        "Unset: the value of least error for a Gaussian signal at that resolution.",
        ge=-20,
        le=60,
    )

    @property
    def flaws(self) -> dict[str, float]:
        """Return the impairments that are switched on, without the keys that only shape them."""
        stated = self.model_dump(exclude_defaults=True)
        return {key: value for key, value in stated.items() if key not in _SHAPING_KEYS}

    @property
    def bytes_per_sample(self) -> int:
        """Estimate the memory that each sample of a burst takes while it is sent and received."""
        amplifier = (64 + 8 * self.oversampling) * (self.backoff_db is not None)
        flawed = self.dac_bits or self.iq_gain_db or self.iq_phase_deg or self.has_phase_noise
        flawed = flawed or self.window_samples or self.carrier_leakage_db is not None
        clipper = 64 * (self.clip_db is not None)
        return 32 + max(amplifier, clipper, 32 * bool(flawed), 24 * bool(self.adc_bits))

    @property
    def has_phase_noise(self) -> bool:
        return self.linewidth_hz > 0 or self.phase_noise_deg > 0


@functools.cache
def gaussian_loading(bits: int) -> float:
    """Return the converter's full scale, in standard deviations of a Gaussian signal, that
    minimises the sum of quantisation and clipping error."""
    scales = np.linspace(1.0, 8.0, 141)
    top = scales * (1 - 2.0**-bits)
    tail = np.array([math.erfc(level / math.sqrt(2)) for level in top])
    overload = (1 + top**2) * tail - top * math.sqrt(2 / math.pi) * np.exp(-(top**2) / 2)
    return float(scales[np.argmin((1 - tail) * scales**2 / (3 * 4.0**bits) + overload)])


def convert(samples: Samples, bits: int, headroom_db: float | None) -> Samples:
    """Clip and quantise I and Q (mid-rise), with the full scale set from each row's own RMS."""
    loading = gaussian_loading(bits) if headroom_db is None else 10 ** (headroom_db / 20)
    rails = np.ascontiguousarray(samples).view(np.float32)
    rms = np.sqrt(np.square(rails).mean(axis=-1, keepdims=True))
    half = 2 ** (bits - 1)
    step = np.float32(loading / half) * rms
    levels = rails / np.where(step > 0, step, 1)
    np.floor(levels, out=levels).clip(-half, half - 1, out=levels)
    levels += np.float32(0.5)
    levels *= step
    return np.asarray(levels, np.float32).view(np.complex64)


def gain_errors(settings: RfSettings, sensors: int, rng: np.random.Generator) -> Features:
    """Draw each sensor's gain error [sensors], as a log-normal amplitude of unit mean power."""
    deviation = settings.gain_error_db * math.log(10) / 20
    return np.exp(deviation * rng.standard_normal(sensors) - deviation**2).astype(np.float32)


def iq_imbalance(samples: Samples, gain_db: float, phase_deg: float) -> Samples:
    """Apply an IQ modulator's gain and quadrature errors to complex samples.

    The result is I·g_I + jQ·g_Q·exp(jφ), where g_I/g_Q is the gain error and g_I² + g_Q² = 2.
    """
    ratio = 10 ** (gain_db / 20)
    quadrature = math.sqrt(2 / (1 + ratio**2))
    skew = np.complex64(1j * quadrature * np.exp(1j * math.radians(phase_deg)))
    return np.asarray(samples.real * np.float32(ratio * quadrature) + samples.imag * skew)


def interpolated(samples: Samples, factor: int) -> Samples:
    """Resample periodic signals [..., time] at `factor` times their rate, through the FFT."""
    spectrum, size = scipy.fft.fft(samples, norm="forward"), samples.shape[-1]
    wider = np.zeros((*samples.shape[:-1], size * factor), np.complex64)
    wider[..., np.rint(np.fft.fftfreq(size) * size).astype(np.intp)] = spectrum
    return np.asarray(scipy.fft.ifft(wider, norm="forward", overwrite_x=True))


class PhaseNoise:
    """Each sensor's oscillator phase: a Wiener process of variance 2π·linewidth·t, plus a
    stationary Ornstein–Uhlenbeck process. It runs on between the times at which it is read."""

    def __init__(
        self, settings: RfSettings, sample_rate_hz: float, sensors: int, rng: np.random.Generator
    ) -> None:
        self._rng = rng
        self._diffusion = 2 * math.pi * settings.linewidth_hz / sample_rate_hz
        self._deviation = math.radians(settings.phase_noise_deg)
        self._decay = 2 * math.pi * settings.pll_bandwidth_hz / sample_rate_hz
        self._time = np.full(sensors, np.nan)
        self._walk = np.zeros(sensors)
        self._locked = self._deviation * rng.standard_normal(sensors)

    def turn_back(self, samples: int) -> None:
        """Count time from `samples` later than so far."""
        self._time -= samples

    def advance(self, sensors: Indices, start: Floats | float, length: int) -> Samples:
        """Run the phase noise on to sample `start`, and return its phasors [sensors, length].

        `start` must not lie before the end of the samples that were last returned.
        """
        gap = np.fmax(start - self._time[sensors], 0)
        kept = np.exp(-self._decay * gap)
        jumps = self._rng.standard_normal((2, len(sensors)))
        walk = self._walk[sensors] + np.sqrt(self._diffusion * gap) * jumps[0]
        locked = kept * self._locked[sensors] + self._deviation * np.sqrt(1 - kept**2) * jumps[1]
        steps = normal(self._rng, (2, len(sensors), length))
        memory = math.exp(-self._decay)
        kick = self._deviation * math.sqrt(1 - memory**2)
        _integrate(steps, walk, locked, math.sqrt(self._diffusion), memory, kick)
        self._walk[sensors], self._locked[sensors] = walk, locked
        self._time[sensors] = start + length
        return phasors(steps[0])


@kernel
def _integrate(
    steps: Any, walk: Any, locked: Any, stride: float, memory: float, kick: float
) -> None:
    """Integrate unit normal `steps` [2, sensors, time] into phase noise, left in `steps[0]`."""
    for sensor in range(steps.shape[1]):
        free, held = walk[sensor], locked[sensor]
        for i in range(steps.shape[2]):
            phase = free + held
            free += stride * steps[0, sensor, i]
            held = memory * held + kick * steps[1, sensor, i]
            steps[0, sensor, i] = phase
        walk[sensor], locked[sensor] = free, held
