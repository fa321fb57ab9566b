"""OFDM, QAM and the channel codes. Every method takes any number of leading axes."""

from typing import Any

import numpy as np

from airpool.phy.blocks.arguments import checked_bits, checked_settings, rows_of, whole_number
from airpool.phy.modem import ldpc, ofdm, polar, qam
from airpool.phy.modem.block_codes import MOST_POLAR_BITS
from airpool.support.arraytypes import Bytes, Features, Floats, Mask, Samples
from airpool.support.checks import finite_array, shaped_array
from airpool.support.errors import InputError


class Ofdm:
    """An OFDM modulator and demodulator, with a cyclic prefix and a unitary FFT.

    A symbol is x[n] = Σ_k X[k]·exp(j2πkn/F)/√F. The parameters are keys of a scenario's [ofdm].

    Parameters
    ----------
    fft_size : int
        F, the samples in a symbol without its prefix.
    subcarriers : int
        The number of used subcarriers, centred on the carrier. DC stays empty unless all are used.
    cyclic_prefix : int
        The length of the prefix, in samples.
    bandwidth_hz : float
        The occupied bandwidth, which is `subcarriers` times their spacing.

    Attributes
    ----------
    sample_rate_hz : float
        `fft_size` times the subcarrier spacing.
    frequencies_hz : array, [subcarriers]
        Each subcarrier's offset from the carrier. They run from the lowest to the highest.

    Examples
    --------
    >>> from airpool import phy
    >>> ofdm = phy.Ofdm(fft_size=64, subcarriers=52, cyclic_prefix=16, bandwidth_hz=16.25e6)
    >>> samples = ofdm.modulate(np.ones((3, 52)))
    >>> samples.shape, ofdm.sample_rate_hz
    ((240,), 20000000.0)
    >>> np.allclose(ofdm.demodulate(samples), 1, atol=1e-5)
    True
    """

    def __init__(
        self,
        fft_size: int = 256,
        subcarriers: int = 192,
        cyclic_prefix: int = 32,
        bandwidth_hz: float = 10e6,
    ) -> None:
        settings = checked_settings(
            ofdm.OfdmSettings,
            fft_size=fft_size,
            subcarriers=subcarriers,
            cyclic_prefix=cyclic_prefix,
            bandwidth_hz=bandwidth_hz,
            subchannels=1,
        )
        self._modem = modem = ofdm.Ofdm(settings)
        self.fft_size: int = modem.fft_size
        self.subcarriers: int = modem.subcarriers
        self.cyclic_prefix: int = modem.prefix
        self.bandwidth_hz: float = settings.bandwidth_hz
        self.sample_rate_hz: float = modem.sample_rate_hz
        self.frequencies_hz: Floats = np.asarray(modem.bins * modem.spacing_hz)

    def modulate(self, grid: Any) -> Samples:
        """Modulate a grid of subcarrier values into OFDM samples.

        Parameters
        ----------
        grid : array, [..., symbols, subcarriers]
            Real or complex values.

        Returns
        -------
        complex array, [..., time]
            The symbols one after another, each behind its cyclic prefix.
        """
        axes = {"...": None, "symbols": None, "subcarriers": self._modem.subcarriers}
        grid = finite_array("grid", grid, axes)
        shape = (*grid.shape[:-2], grid.shape[-2] * self._modem.symbol_length)
        if grid.size == 0:
            return np.zeros(shape, np.complex64)
        return self._modem.modulate(grid.reshape(-1, *grid.shape[-2:])).reshape(shape)

    def demodulate(self, samples: Any) -> Samples:
        """Demodulate OFDM samples into a grid of subcarrier values, without equalising them.

        Parameters
        ----------
        samples : array, [..., time]
            A whole number of symbols, starting with the first one's cyclic prefix.

        Returns
        -------
        complex array, [..., symbols, subcarriers]
            The value on each used subcarrier.
        """
        samples = finite_array("samples", samples, {"...": None, "time": None})
        symbols, rest = divmod(samples.shape[-1], self._modem.symbol_length)
        if rest:
            raise InputError(
                f"{samples.shape[-1]} samples are not whole symbols of "
                f"{self._modem.symbol_length} samples; cut off the last {rest}"
            )
        if samples.size == 0:
            return np.zeros((*samples.shape[:-1], symbols, self._modem.subcarriers), np.complex64)
        return self._modem.demodulate(samples.astype(np.complex64, copy=False))


def modem_of(block: Ofdm) -> ofdm.Ofdm:
    """Return the simulator's internal OFDM modem for the format of a public `airpool.phy.Ofdm`."""
    if not isinstance(block, Ofdm):
        raise InputError(f"ofdm must be an airpool.phy.Ofdm, not {type(block).__name__}")
    keys = ("fft_size", "subcarriers", "cyclic_prefix", "bandwidth_hz")
    stated = {key: getattr(block, key) for key in keys}
    return ofdm.Ofdm(checked_settings(ofdm.OfdmSettings, subchannels=1, **stated))


class Qam:
    """A Gray-coded QAM mapper and soft demapper, labelled as in 3GPP TS 38.211 §5.1.

    Parameters
    ----------
    points : int
        The size of the constellation: 4, 16, 64, 256 or 1024. Its mean power is 1.

    Examples
    --------
    >>> from airpool import phy
    >>> qam = phy.Qam(16)
    >>> symbols = qam.modulate([0, 0, 1, 1, 1, 0, 0, 0])
    >>> np.round(symbols * 10**0.5).tolist()
    [(3+3j), (-1+1j)]
    >>> (qam.demodulate(symbols, noise=0.1) < 0).astype(int).tolist()
    [0, 0, 1, 1, 1, 0, 0, 0]
    """

    def __init__(self, points: int) -> None:
        sizes = [2**order for order in qam.ORDERS]
        if points not in sizes:
            raise InputError(f"points must be one of {sizes}, not {points!r}")
        self._order = int(points).bit_length() - 1

    @property
    def bits_per_symbol(self) -> int:
        """Return the number of bits that one QAM symbol carries."""
        return self._order

    def modulate(self, bits: Any) -> Samples:
        """Map bits to QAM symbols.

        Parameters
        ----------
        bits : array, [..., symbols × bits_per_symbol]
            Zeros and ones, with each symbol's bits side by side.

        Returns
        -------
        complex array, [..., symbols]
            Points of the constellation.
        """
        bits = checked_bits(bits, None)
        count, rest = divmod(bits.shape[-1], self._order)
        if rest:
            raise InputError(f"{bits.shape[-1]} bits are not whole symbols of {self._order} bits")
        planes = bits.reshape(len(rows_of(bits)), count, self._order).swapaxes(1, 2)
        return qam.modulate(planes).reshape(*bits.shape[:-1], count)

    def demodulate(self, symbols: Any, noise: Any) -> Features:
        """Return the log-likelihood ratio of each bit of received QAM symbols.

        Parameters
        ----------
        symbols : array, [..., symbols]
            Equalised symbols, on the scale of the constellation.
        noise : float or array
            The complex noise variance: one number, or one for each symbol.

        Returns
        -------
        array, [..., symbols × bits_per_symbol]
            ln P(0)/P(1) in the max-log approximation, so a negative value means a 1.
        """
        symbols = finite_array("symbols", symbols, {"...": None, "symbols": None})
        variance = shaped_array("noise", noise, {"...": None})
        if variance.dtype.kind == "c" or not (variance >= 1e-20).all():
            raise InputError("noise must be a positive variance, of 1e-20 or more")
        try:
            precision = np.broadcast_to(1 / variance, symbols.shape)
        except ValueError:
            raise InputError(
                f"noise of shape {variance.shape} does not fit symbols of shape {symbols.shape}"
            ) from None
        llrs = qam.demodulate(rows_of(symbols), rows_of(precision), self._order)
        return llrs.swapaxes(1, 2).reshape(*symbols.shape[:-1], symbols.shape[-1] * self._order)


class Ldpc:
    """An encoder and decoder for the 5G LDPC code of TS 38.212 §5.3.2.

    The code is rate matched from the start of the circular buffer, and not interleaved.

    Parameters
    ----------
    k : int
        The information bits in a block, from 12 to 8,448.
    n : int
        The coded bits in a block, which must be more than `k`.

    Examples
    --------
    >>> from airpool import phy
    >>> code, bits = phy.Ldpc(k=100, n=300), np.arange(100) % 2
    >>> llrs = 4 - 8.0 * code.encode(bits)
    >>> llrs[::3] = 0  # a third is erased
    >>> bool((code.decode(llrs) == bits).all())
    True
    """

    def __init__(self, k: int, n: int) -> None:
        self._k = whole_number("k", k, 12, ldpc.MAX_BITS)
        self._n = whole_number("n", n, self._k + 1, 2**24)
        self._code = ldpc.ldpc_code(self._k, ldpc.base_graph_for(self._k, self._k / self._n))

    def encode(self, bits: Any) -> Bytes:
        """Encode blocks of information bits with the LDPC code.

        Parameters
        ----------
        bits : array, [..., k]
            Zeros and ones.

        Returns
        -------
        uint8 array, [..., n]
            The coded bits.
        """
        bits = checked_bits(bits, self._k)
        return self._code.encode(rows_of(bits), self._n).reshape(*bits.shape[:-1], self._n)

    def decode(self, llrs: Any, iterations: int = 20) -> Bytes:
        """Decode LDPC blocks from log-likelihood ratios, by layered, corrected min-sum.

        Parameters
        ----------
        llrs : array, [..., n]
            ln P(0)/P(1) of each coded bit. 0 is an erased bit, and ±inf a certain one.
        iterations : int, optional
            The most iterations to run. A block stops sooner once its parity checks hold.

        Returns
        -------
        uint8 array, [..., k]
            The decided information bits, whether or not the decoder converged.
        """
        llrs = _checked_llrs(llrs, self._n)
        if llrs.size == 0:
            return np.zeros((*llrs.shape[:-1], self._k), np.uint8)
        bits = self._code.decode(rows_of(llrs), whole_number("iterations", iterations, 1, 10_000))
        return bits.reshape(*llrs.shape[:-1], self._k)


class Polar:
    """An encoder and list decoder for 5G's polar code with a CRC-11, of TS 38.212 §6.3.1.

    Grant-free packets and control messages use it, since it suits blocks of a few hundred bits.

    Parameters
    ----------
    k : int
        The information bits in a block, from 1 to 360.
    n : int
        The coded bits in a block, which must be at least `k` + 11.

    Examples
    --------
    >>> from airpool import phy
    >>> code, bits = phy.Polar(k=40, n=120), np.arange(40) % 2
    >>> llrs = 4 - 8.0 * code.encode(bits)
    >>> llrs[::5] = 0  # a fifth is erased
    >>> decoded, passed = code.decode(llrs)
    >>> bool((decoded == bits).all()), bool(passed)
    (True, True)
    """

    def __init__(self, k: int, n: int) -> None:
        self._k = whole_number("k", k, 1, MOST_POLAR_BITS)
        self._n = whole_number("n", n, self._k + polar.CRC_BITS, 2**20)
        self._code = polar.polar_code(self._k, self._n)

    def encode(self, bits: Any) -> Bytes:
        """Append the CRC to blocks of information bits, and encode them with the polar code.

        Parameters
        ----------
        bits : array, [..., k]
            Zeros and ones.

        Returns
        -------
        uint8 array, [..., n]
            The coded bits.
        """
        bits = checked_bits(bits, self._k)
        return self._code.encode(rows_of(bits)).reshape(*bits.shape[:-1], self._n)

    def decode(self, llrs: Any) -> tuple[Bytes, Mask]:
        """Decode polar blocks from log-likelihood ratios, with a list of eight paths.

        Parameters
        ----------
        llrs : array, [..., n]
            ln P(0)/P(1) of each coded bit. 0 is an erased bit, and ±inf a certain one.

        Returns
        -------
        bits : uint8 array, [..., k]
            The decided information bits.
        passed : bool array, [...]
            Whether each block passed its CRC.
        """
        llrs = _checked_llrs(llrs, self._n)
        bits, passed = self._code.decode(rows_of(llrs))
        return bits.reshape(*llrs.shape[:-1], self._k), passed.reshape(llrs.shape[:-1])


def _checked_llrs(given: Any, length: int) -> Features:
    """Check a caller's log-likelihood ratios [..., length], and make those of sure bits finite."""
    axes = {"...": None, "n": length}
    llrs = shaped_array("llrs", given, axes)
    sure = llrs if llrs.dtype.kind != "f" else np.clip(llrs, -1e4, 1e4)
    return finite_array("llrs", sure, axes, real=True)
