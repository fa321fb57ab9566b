"""Choosing an energy link's α, clip level and power control, and fitting its server."""

import math
from dataclasses import dataclass, replace

import numpy as np

from airpool.mac.context import Context
from airpool.mac.energy.layout import ToneLayout
from airpool.mac.energy.power import Levelling, kurtosis, mean_gains, reference_gains
from airpool.mac.energy.uplink import Uplink, noise_floors
from airpool.pooling.codec import Encoder, PowerRoot
from airpool.pooling.correction import best_correction
from airpool.pooling.energy import EnergyLink, energy_encoder, modelled_sums
from airpool.pooling.regression import Regression, fit_regression
from airpool.pooling.task import Trial, select
from airpool.pooling.tuned import CLIP_QUANTILES, TRIAL_VALUES, TUNED_ALPHAS, ClipLevels, descend
from airpool.support.arraytypes import Features, Indices

_FIRST_ALPHA, _FIRST_QUANTILE = 3.0, 0.98
_BEACON_LINKS, _MOST_MISSED = 768, 0.002
_STAND_IN_VALUES, _CORRECTING_ROUNDS = 2**19, 64
_REHEARSALS = (512, 2048)  # least and most; few features need more, to give the curves data
_FEWER_IN_A_DRAFT = 8
_REHEARSED_VALUES = (2**15, 2**23)


@dataclass(frozen=True)
class Design:
    """A fitted energy-pooling link: the sensors' `uplink` and the server's decoder.

    `settings_count` is how many numbers the server must tell the sensors beforehand.
    """

    uplink: Uplink
    decode: PowerRoot | Regression
    settings_count: int


def needs_ranging(context: Context) -> str | None:
    """Return the reason why the sensors need ranging, or None if one beacon synchronises them."""
    link = context.link
    if link.acquisition.needs_ranging:
        return "their propagation delays differ by too much for the cyclic prefix"
    # Where the lock is held, ranging takes none of the round's time and a whole beacon does.
    if link.acquisition.kind == "short if ranged" and link.radios.sync.lock == "held":
        return "a beacon of one symbol is too weak to lock by"
    rounds = int(np.clip(_BEACON_LINKS // context.sensors, 2, 64))
    locked = [
        context.rehearse_batch(range(first, first + 2)).synchronise(ranging=False).locked
        for first in range(-rounds, 0, 2)
    ]
    return "some would miss a single beacon" if 1 - np.mean(locked) > _MOST_MISSED else None


class Designer:
    """The search for an energy link's encoder, power control and decoder.

    It is for the dimensions `sent`. `alpha` is None where it is to be chosen.
    """

    def __init__(
        self, context: Context, sent: Indices, alpha: float | None, repeats: int, ranging: bool
    ) -> None:
        self._context, self._task, self._sent = context, context.task, sent
        self._alphas, self._ranging = TUNED_ALPHAS if alpha is None else (alpha,), ranging
        self._looks = repeats * context.antennas  # at each value
        self._layout = ToneLayout.plan(len(sent), context.subcarriers, context.signed, repeats)
        self._gains, self._kurtosis = mean_gains(context.link), kurtosis(context.link)
        values = _STAND_IN_VALUES if self._task.is_stand_in else TRIAL_VALUES
        self._rounds = int(np.clip(_REHEARSED_VALUES[0] // len(sent), *_REHEARSALS))
        if not self._task.is_stand_in:
            values = min(values, self._rounds * context.sensors * context.size)
        self._trial = Trial(self._task, sent, values)
        self._terms = self._task.pooling.terms(self._trial.features)
        self._groups = self._task.groups[sent]

    def _levelling(self, reference: float) -> Levelling:
        """Return the slow power control that levels the sensors to this `reference` gain.

        A signed value uses only one of its two tones, so that tone gets the budget of both.
        """
        return Levelling(self._gains, reference, self._context.budget * (1 + self._context.signed))

    def _encoder(self, terms: Features, alpha: float, scale: Features, at: Levelling) -> Encoder:
        """Fit an energy encoder that clips at `scale`, within the budget of the power control
        `at`."""
        loads = at.loads if self._context.link.holds_each else None
        return energy_encoder(terms, alpha, scale, True, loads, self._task.is_compressed)

    def _modelled(self, encoder: Encoder, at: Levelling) -> Features:
        """Draw the summed energies [objects, M] that the server would measure for the trial's
        objects with this encoder and power control, from a statistical model of the link."""
        noise, signed = self._context.noise / at.level, self._context.signed
        link = EnergyLink(at.arrivals, noise, self._kurtosis, self._looks, signed)
        return modelled_sums(encoder, self._terms, link)

    def _regression(
        self, encoder: Encoder, at: Levelling, sums: Features
    ) -> tuple[Regression, Features]:
        """Fit the curves that estimate the trial's pooled values from measured `sums`
        [passes, objects, M], and return that decoder with its estimates for those sums."""
        variance = (self._context.noise / at.level) ** 2 / self._looks
        pooled = np.tile(self._trial.pooled, (len(sums), 1))
        sensors, received = self._task.sensors, np.concatenate(sums)
        return fit_regression(encoder, sensors, received, pooled, variance)

    def uncalibrated(self) -> Design:
        """Design an energy link without real calibration examples, so with no clipping and no
        fitted curves.

        A sum is read without bias. The root of a noisy energy is too low on average, and β makes up
        for that.
        """
        task, trial, at = self._task, self._trial, self._levelling(float(self._gains.min()))
        scale = np.full(len(self._sent), np.abs(self._terms).max(), np.float32)

        def unbiased(encoder: Encoder, sums: Features) -> PowerRoot:
            """Return a power-root decoder whose estimates from these `sums` have the right mean."""
            alpha, is_sum = encoder.alpha, task.pooling.kind != "max" and encoder.alpha == 1
            decode = PowerRoot(encoder, task.sensors, float(task.sensors), is_sum)
            if not is_sum:
                excess = max(float(decode(sums).mean() / trial.pooled.mean()), 1e-30)
                beta = np.exp(np.clip(math.log(task.sensors) + alpha * math.log(excess), -80, 80))
                decode = replace(decode, beta=float(beta))
            return decode

        def build(alpha: float) -> tuple[PowerRoot, float]:
            """Return the decoder for this exponent, and its loss on modelled energies."""
            encoder = energy_encoder(self._terms, alpha, scale, False, None)
            decode = unbiased(encoder, sums := self._modelled(encoder, at))
            return decode, trial.loss(decode(sums))

        decode = descend(build, [self._alphas], [_FIRST_ALPHA])
        uplink = Uplink(
            self._context.link, task.pooling, decode.encoder, self._layout, at, None, self._ranging
        )
        if self._context.antennas > 1:  # Real antennas' fades may be more alike than the model's.
            decode = unbiased(decode.encoder, self._rehearsed_sums(uplink, _CORRECTING_ROUNDS))
        return Design(uplink, decode, 3)

    def calibrated(self) -> Design:
        """Design an energy link on calibration objects: choose α, the clipping level and the power
        control, and fit the decoder.

        Candidates are compared by `Trial.loss` on a model of the energies. The server's curves are
        then fitted on rehearsed rounds, which have all of the link's impairments.
        """
        task, trial, levels = self._task, self._trial, ClipLevels(self._terms, self._groups)

        def build(
            alpha: float, quantile: float, reference: float
        ) -> tuple[tuple[Encoder, Levelling], float]:
            """Return the encoder and power control for these parameters, and their modelled
            loss."""
            at = self._levelling(reference)
            encoder = self._encoder(self._terms, alpha, levels.at(quantile), at)
            sums = self._modelled(encoder, at)
            means = self._regression(encoder, at, sums[None])[1]
            return (encoder, at), best_correction(trial, means, self._groups)[1]

        references = reference_gains(self._gains)
        axes = (self._alphas, CLIP_QUANTILES, references)
        first = _FIRST_ALPHA, _FIRST_QUANTILE, references[0]
        encoder, at = descend(build, axes, first, task.is_draft)
        every = task.pooling.terms(select(task.sample, self._sent))
        encoder, usual = self._encoder(every, encoder.alpha, encoder.scale, at), None
        if task.pooling.sensors_differ:
            mean = sum(encoder.symbols(own) / len(every) for own in every)
            usual = np.asarray(mean * at.arrivals[:, None], np.float32)
        uplink = Uplink(
            self._context.link, task.pooling, encoder, self._layout, at, usual, self._ranging
        )
        return Design(uplink, self._rehearsed(uplink), 3 + len(np.unique(self._groups)))

    def _rehearsed_sums(self, uplink: Uplink, rounds: int) -> Features:
        """Send the trial's objects in rehearsals, and return the summed energies that the server
        measures [passes, objects, M].

        The objects are sent in whole passes, until they have met about `rounds` fades.
        """
        objects, _, size = self._terms.shape
        passes = math.ceil(min(rounds, _REHEARSED_VALUES[1] / size) / objects)
        # A round in which no sensor is present says nothing of the curves, so it keeps these.
        sums = np.tile(self._modelled(uplink.encoder, uplink.levelling), (passes, 1))
        for first in range(0, len(sums), uplink.batch_rounds):
            numbers = range(first, min(first + uplink.batch_rounds, len(sums)))
            frames = self._context.rehearse_batch(numbers)
            terms = self._terms[np.array(numbers) % objects]
            grids = uplink.send(terms, frames, [self._context.rng] * len(numbers))
            heard = zip(numbers, frames.present, grids, noise_floors(frames), strict=True)
            for number, present, grid, floor in heard:
                if present.any():
                    meter = uplink.meter(present, self._context.noise)
                    sums[number] = meter.symbol_sum(grid, floor)
        return sums.reshape(passes, objects, size)

    def _rehearsed(self, uplink: Uplink) -> Regression:
        """Fit the server's decoder and its bias correction to energies measured in rehearsals."""
        rounds = self._rounds // (_FEWER_IN_A_DRAFT if self._task.is_draft else 1)
        trial, by_pass = self._trial, self._rehearsed_sums(uplink, rounds)
        passes, objects, size = by_pass.shape
        decode, means = self._regression(uplink.encoder, uplink.levelling, by_pass)
        # The correction needs one row for each object, so its dimensions come from all passes.
        which_pass = np.add.outer(np.arange(objects), np.arange(size)) % passes
        mixed = np.take_along_axis(means.reshape(by_pass.shape), which_pass[None], axis=0)[0]
        return replace(decode, correction=best_correction(trial, mixed, self._groups)[0])
