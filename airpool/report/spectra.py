"""The traced round as a spectrum analyser shows it: spectra, channel powers and spectrograms."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from matplotlib.axes import Axes

from airpool.phy.emissions import channel_edges_hz, leakage
from airpool.phy.rf import RfSettings
from airpool.recordings.emissions import TracedEmissions
from airpool.report.signals import decibels, first_antenna
from airpool.report.style import ABOVE_AXES, COLOURS, PART_COLOURS, axes_or_new, signed
from airpool.report.timeline import Timeline
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError

RANGE_DB = 65.0  # of a spectrum's axis
_HANN_BINS = 1.5  # the noise bandwidth of a Hann window
_MOST_SEGMENTS = 2000
_COLUMNS, _SEGMENTS_IN_COLUMN = 400, 4
_FREQUENCY = "frequency from the carrier (MHz)"


def resolution_hz(bandwidth_hz: float) -> float:
    """Return the analyser's setting (1, 3, 10, 30 …) nearest to a hundredth of the bandwidth."""
    decade, half = divmod(round(2 * math.log10(bandwidth_hz / 100)), 2)
    return 10.0**decade * (3 if half else 1)


def _resolution_text(resolution: float) -> str:
    """Return the words "in … RBW" for a resolution bandwidth in hertz."""
    size, unit = next(each for each in ((1e6, "M"), (1e3, "k"), (0, "")) if resolution >= each[0])
    return f"in {resolution / (size or 1):g} {unit}Hz RBW"


def _periodograms(samples: Samples, size: int, starts: Any) -> Floats:
    """Return the power [segments, size] in each bin's noise bandwidth, lowest frequency first, of
    the Hann-windowed segments that begin at `starts`. Beyond the samples there is silence."""
    window = (np.sin(np.pi * np.arange(size) / size) ** 2).astype(np.float32)
    places = starts[:, None] + np.arange(size)
    segments = samples.take(places, mode="clip") * (
        window * ((places >= 0) & (places < len(samples)))
    )
    return np.asarray(scipy.fft.fftshift(abs(scipy.fft.fft(segments)) ** 2, 1) / window.sum() ** 2)


def _frequencies_mhz(size: int, rate_hz: float) -> Floats:
    return np.asarray(scipy.fft.fftshift(scipy.fft.fftfreq(size, 1e6 / rate_hz)))


def welch(
    bursts: Sequence[Samples], rate_hz: float, resolution: float, length: float
) -> tuple[Floats, Floats]:
    """Return frequencies in MHz, and the power within the `resolution` bandwidth at each.

    It is the bursts' energy, spread over `length` samples. Segments overlap by three quarters and
    run past each burst's ends, so that all samples weigh alike.
    """
    size = max(round(_HANN_BINS * rate_hz / resolution), 4)
    total, step = np.zeros(size), max(size // 4, sum(map(len, bursts)) // _MOST_SEGMENTS)
    for burst in bursts:
        total += _periodograms(burst, size, np.arange(step - size, len(burst), step)).sum(axis=0)
    return _frequencies_mhz(size, rate_hz), total * step / max(length, 1)


def draw_spectrum(ax: Axes, samples: Samples, sample_rate_hz: float, **style: Any) -> None:
    """Draw a recording's spectrum, in dB over its mean power. `style` is passed to `ax.plot`."""
    resolution = resolution_hz(sample_rate_hz / 2)
    frequency_mhz, power = welch([samples], sample_rate_hz, resolution, len(samples))
    level = decibels(power * _HANN_BINS / (power.sum() or 1), 1e-10)
    ax.plot(frequency_mhz, level, linewidth=0.9, **style)
    ax.set(xlabel=_FREQUENCY, ylabel=f"power {_resolution_text(resolution)}, over the total (dB)")


class Spectrum(NamedTuple):
    """A spectrum's levels at its frequencies, in the unit of a `SpectrumAnalyser`.

    A sensor's also has the levels in the band and in the channels below and above, and its ACLR.
    """

    frequency_mhz: Floats
    level: Floats
    channels: Floats | None = None
    aclr_db: float = math.inf


class SpectrumAnalyser:
    """Measures the spectra of a scheme's traced round.

    Levels are in `unit`: dB over the power budget, or dBm under a link budget. The server's leave
    out the path loss of the farthest sensor. `edges_mhz` [3, 2] bound the band and its neighbours.
    """

    def __init__(self, results: Results, scheme: str) -> None:
        self._line = line = Timeline.of(results, scheme)
        point, arrays, ofdm = results.record["scenario"], line.trace.arrays, line.ofdm
        self._emissions = TracedEmissions(line.trace, ofdm, RfSettings(**point["rf"]))
        self._resolution = resolution_hz(ofdm.settings.bandwidth_hz)
        self.sensors, self.edges_mhz = self._emissions.sensors, channel_edges_hz(ofdm) / 1e6
        self.span_mhz = 1.03 * float(abs(self.edges_mhz).max())
        self._scale, self.unit, over = 1 / ofdm.occupancy, "dB", ", over one inverted sensor's"
        if "budget" in arrays:  # Earlier traces do not have it.
            self._scale, over = self._scale / float(arrays["budget"]), ", over the budget"
            if (power_dbm := point["link"]["power_dbm"]) is not None:
                self._scale, self.unit, over = self._scale * 10 ** (power_dbm / 10), "dBm", ""
        self._server_scale = self._scale * float(arrays.get("drive", 1))
        self.server_remark = "without path loss" * (self.unit == "dBm")
        self.label = f"power {_resolution_text(self._resolution)}{over} ({self.unit})"

    def _checked(self, sensor: int) -> int:
        if sensor not in self.sensors:
            raise InputError(f"sensor {sensor} was not traced; choose from {self.sensors}")
        return sensor

    def of_sensor(self, sensor: int) -> Spectrum:
        """Return the spectrum of all that a sensor radiates, over the time in which it sends."""
        factor, trace = self._emissions.oversampling, self._line.trace
        bursts = [own for _, own in self._emissions.bursts(self._checked(sensor)) if own.any()]
        length = factor * sum(len(own) for k, _, own in trace.sensors if k == sensor and own.any())
        rate_hz, powers = factor * self._line.ofdm.sample_rate_hz, np.zeros(3)
        for burst in bursts:
            size = scipy.fft.next_fast_len(len(burst))
            energy, at = (
                abs(scipy.fft.fft(burst, size)) ** 2,
                scipy.fft.fftfreq(size, 1e6 / rate_hz),
            )
            powers += [
                energy[(low <= at) & (at < high)].sum() / size for low, high in self.edges_mhz
            ]
        frequency_mhz, power = welch(bursts, rate_hz, self._resolution, length)
        level = decibels(power * self._scale, 1e-30)
        if not (bursts and self._emissions.is_whole):
            return Spectrum(frequency_mhz, level)
        channels = decibels(powers / length * self._scale, 1e-30)
        return Spectrum(frequency_mhz, level, channels, -float(decibels(leakage(powers))))

    def of_server(self, antenna: int = 0) -> Spectrum:
        """Return the spectrum of the pilots and the payload that one of the antennas receives."""
        trace, rate_hz = self._line.trace, self._line.ofdm.sample_rate_hz
        heard = {start for part, start, _ in trace.parts if part in ("pilots", "payload")}
        bursts = [own[antenna] for start, own in trace.server if start in heard]
        frequency_mhz, power = welch(bursts, rate_hz, self._resolution, sum(map(len, bursts)))
        return Spectrum(frequency_mhz, decibels(power * self._server_scale, 1e-30))

    def spectrogram(self, sensor: int | None, antenna: int = 0) -> tuple[Floats, Floats, float]:
        """Return the levels [frequencies, times] of a sensor or else of the server, their
        frequencies in MHz, and the time in ms over which they are evenly spread."""
        rate_hz, scale = self._line.ofdm.sample_rate_hz, self._server_scale
        if sensor is None:
            samples = self._line.server(antenna)
        else:
            samples, scale = self._emissions.waveform(self._checked(sensor)), self._scale
            rate_hz *= self._emissions.oversampling
        size = max(round(_HANN_BINS * rate_hz / self._resolution), 4)
        count = min(max(4 * len(samples) // size, 1), _COLUMNS)
        centres = (np.arange(count * _SEGMENTS_IN_COLUMN) + 0.5) / (count * _SEGMENTS_IN_COLUMN)
        power = _periodograms(samples, size, (centres * len(samples) - size / 2).astype(int))
        power = power.reshape(count, -1, size).mean(axis=1).T * scale
        return decibels(power, 1e-30), _frequencies_mhz(size, rate_hz), 1e3 * len(samples) / rate_hz

    def channel_texts(self, spectrum: Spectrum) -> list[str]:
        """Return the words for the power in the band, and in each neighbour relative to that."""
        if spectrum.channels is None:
            return [""] * 3
        band, *neighbours = spectrum.channels
        beside = (f"{signed(x - band)} dBc" if x > band - 100 else "nothing" for x in neighbours)
        return [f"{signed(band)} {self.unit}", *beside]


def plot_spectrum(
    results: Results, scheme: str, *, sensor: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the spectrum of one sensor's bursts in the traced round, over its own channel and both
    neighbours, with the power in each of them and the ACLR.

    Levels are in dB over the power budget, or in dBm under a link budget. A second curve is what
    the server's first antenna receives, without the path loss of the farthest sensor.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The scheme's name in the scenario.
    sensor : int, optional
        The sensor's number, from 0. The default is the traced sensor with the lowest ACLR.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 2}
    >>> keys = {"schemes.air.kind": "analog"}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_spectrum(results, "air", sensor=0, ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1], ax.get_ylabel()
    (['sensor 0', 'server'], 'power in 100 kHz RBW, over the budget (dB)')
    """
    analyser, ax = SpectrumAnalyser(results, scheme), axes_or_new(ax)
    spectra = {k: analyser.of_sensor(k) for k in (analyser.sensors if sensor is None else [sensor])}
    heard, where = analyser.of_server(), first_antenna(results.traces[scheme])
    name = ", ".join(filter(None, ["server", where, analyser.server_remark]))
    tops = [heard.level.max()]
    if spectra:
        sensor, own = min(spectra.items(), key=lambda each: each[1].aclr_db)
        ax.plot(*own[:2], color=COLOURS[1], linewidth=0.9, label=f"sensor {sensor}", zorder=3)
        tops.append(own.level.max())
        for edges, text in zip(analyser.edges_mhz, analyser.channel_texts(own), strict=True):
            ax.axvspan(*edges, color="#000000", alpha=0.06, linewidth=0)
            ax.text(edges.mean(), 0.94, text, transform=ax.get_xaxis_transform(), ha="center")
        if own.aclr_db < 100:
            worst = f", the lowest of {len(spectra)}" * (len(spectra) > 1)
            ax.set_title(f"sensor {sensor}: ACLR {own.aclr_db:.1f} dB{worst}")
    ax.plot(*heard[:2], color=COLOURS[0], linewidth=0.9, label=name)
    ax.set(xlabel=_FREQUENCY, ylabel=analyser.label, xlim=(-analyser.span_mhz, analyser.span_mhz))
    ax.set_ylim(max(min(tops), max(tops) - 60) - RANGE_DB + 10, max(tops) + 10)
    ax.legend(loc="lower center")
    return ax


def plot_spectrogram(
    results: Results, scheme: str, *, sensor: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the power against time and frequency over the whole traced round, as a heat map.

    Levels are those of `plot_spectrum`. A strip at the top marks the parts of the frame.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The scheme's name in the scenario.
    sensor : int, optional
        A sensor's number, from 0, whose neighbouring channels are then shown too. The default is
        the server's first antenna, with the beacon that it sends.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 2}
    >>> keys = {"schemes.air.kind": "analog"}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_spectrogram(results, "air", ax=Figure().subplots())
    >>> bool(abs(ax.get_xlim()[1] - results.table.latency_ms[0]) < 0.05)
    True
    """
    analyser, ax = SpectrumAnalyser(results, scheme), axes_or_new(ax)
    level, frequency_mhz, duration_ms = analyser.spectrogram(sensor)
    line, top, half = Timeline.of(results, scheme), level.max(), np.diff(frequency_mhz)[0] / 2
    image = ax.imshow(
        level,
        origin="lower",
        aspect="auto",
        cmap="cividis",
        extent=(0, duration_ms, frequency_mhz[0] - half, frequency_mhz[-1] + half),
        vmin=top - RANGE_DB + 15,
        vmax=top,
    )
    per_sample_ms, strip = 1e3 / line.ofdm.sample_rate_hz, ax.get_xaxis_transform()
    for part in dict.fromkeys(part for part, _, _ in line.trace.parts):
        spans = [
            (at * per_sample_ms, n * per_sample_ms)
            for name, at, n in line.trace.parts
            if name == part
        ]
        style: Any = {"color": PART_COLOURS[part], "linewidth": 0, "label": part}
        ax.broken_barh(spans, (0.97, 0.03), transform=strip, **style)
    reach = min(analyser.span_mhz, frequency_mhz[-1])
    who = f"{first_antenna(line.trace) or 'the server'}" if sensor is None else f"sensor {sensor}"
    ax.set(xlabel=f"time at {who} (ms)", ylabel=_FREQUENCY)
    ax.set(xlim=(0, duration_ms), ylim=(-reach, reach))
    ax.grid(False)
    ax.legend(**ABOVE_AXES)
    ax.figure.colorbar(image, ax=ax).set_label(analyser.label, size=8)
    return ax
