"""Choosing a tuned link's centring and detector, and fitting its estimator, by rehearsal."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from airpool.mac.analog.receiver import Detector, detect
from airpool.mac.analog.uplink import Uplink
from airpool.mac.context import Context
from airpool.pooling.codec import Codec, Encoder
from airpool.pooling.disagreement import chances_of_change
from airpool.pooling.regression import Regression
from airpool.pooling.task import Task, Trial, select, thinned
from airpool.pooling.tuned import TRIAL_VALUES, fit_estimator
from airpool.support.arraytypes import Features, Floats, Indices

FEWEST_ROUNDS, _MOST_ROUNDS, _MOST_DRAFT_ROUNDS = 4, 256, 64
_ENOUGH_ROUNDS = 100
_MOST_SAMPLES, _MOST_SUMS = 2**25, 2**22  # samples simulated and sums kept, for each encoder
_BLOCKS = 16
_BETTER_BY_CHANCE = 0.01


class _Rounds(Trial):
    """A trial with a row for each round. Round r carries `sample[objects[r]]`."""

    def __init__(self, task: Task, sent: Indices, sample: Features, objects: Indices) -> None:
        self._task, self.sent, self._sample, self.objects = task, sent, sample, objects
        self._whole = task.pooling.exact(sample)[objects]
        self.pooled = select(self._whole, sent)

    def part(self, rounds: Indices) -> "_Rounds":
        """Return a trial that has only these rehearsed `rounds`."""
        return _Rounds(self._task, self.sent, self._sample, self.objects[rounds])

    def terms(self, number: int) -> Features:
        """Return the terms [sensors, sent] that the sensors send in the rehearsal of this
        `number`."""
        return self._task.pooling.terms(select(self._sample[self.objects[number]], self.sent))

    def jackknife(self, estimates: Features) -> Floats:
        """Return the jackknife values [blocks] of the loss of pooled `estimates`: the loss with
        each block of rounds left out in turn."""
        count = min(_BLOCKS, len(estimates))
        kept = np.arange(len(estimates)) % count != np.arange(count)[:, None]
        if self._leads is None:
            errors = np.mean(np.square(estimates - self.pooled, dtype=float), axis=1)
            return np.array([errors[rows].mean() for rows in kept])
        exact, linked = self._leads.exact, self._leads.of(self._classify(estimates))
        return np.array([chances_of_change(exact[rows], linked[rows]).mean() for rows in kept])


@dataclass(frozen=True)
class _Candidate:
    """A codec and a detector under test, with the `sums` [rounds, sent] that were detected and the
    jackknife values of their cross-validated loss."""

    codec: Codec
    detector: Detector
    sums: Features
    losses: Floats


def is_clearly_less(losses: Floats, others: Floats) -> bool:
    """Say whether one loss is significantly lower than another, by Student's one-sided test at the
    1 % level on their paired jackknife values [blocks]."""
    gains = others - losses
    error = math.sqrt((len(gains) - 1) * float(gains.var()))
    return bool(gains.mean() > stdtrit(len(gains) - 1, 1 - _BETTER_BY_CHANCE) * error)


class Rehearsal:
    """Trial rounds that send calibration objects over an analog `uplink`, to compare its designs.

    Every encoder meets the same objects and fades. `noise` is the variance expected on a sum of
    symbols, which only spaces the estimator's knots.
    """

    def __init__(self, context: Context, uplink: Uplink, sent: Indices, noise: float) -> None:
        self._context, self._uplink, self._noise = context, uplink, noise
        samples = uplink.round_samples(context.link) // context.antennas  # as many for any array
        most = min(_MOST_SAMPLES // samples, _MOST_SUMS // context.size)
        most = min(most, _MOST_DRAFT_ROUNDS if context.task.is_draft else _MOST_ROUNDS)
        self._count = max(most, FEWEST_ROUNDS)
        sample = thinned(context.task.sample, TRIAL_VALUES)
        objects = np.resize(context.rng.permutation(len(sample)), self._count)
        self._rounds = _Rounds(context.task, sent, sample, objects)
        self._halves = np.array_split(np.arange(self._count), 2)
        self._parts = [self._rounds.part(half) for half in self._halves]

    def choose(self, centred: Codec, uncentred: Codec) -> tuple[Codec, Detector]:
        """Rehearse a centred and an uncentred codec, and return the best codec and detector.

        Both were fitted to noise and truncation alone. `centred` is kept as it is, free of the
        rehearsals' randomness, unless a candidate that is refitted to them is clearly better.
        """
        unsigned = not self._context.signed and self._uplink.layout.per_subcarrier == 1
        detectors: tuple[Detector, ...] = ("real", "magnitude") if unsigned else ("real",)
        (sums,) = self._hear(centred.encoder, ("real",))
        heard = zip(detectors, self._hear(uncentred.encoder, detectors), strict=True)
        candidates = [self._candidate(centred, "real", sums)]
        candidates += [self._candidate(uncentred, *each) for each in heard]
        standing = self._rounds.jackknife(centred.decode(sums))
        better = [each for each in candidates if is_clearly_less(each.losses, standing)]
        if not better:
            return centred, "real"
        best = min(better, key=lambda each: float(each.losses.mean()))
        self._report_choice(best.codec is centred, best.detector)
        decode = self._fit(best.codec.encoder, self._rounds, best.sums)
        return replace(best.codec, decode=decode), best.detector

    def _hear(self, encoder: Encoder, detectors: tuple[Detector, ...]) -> Features:
        """Send the calibration objects in rehearsals with this encoder, and return the sums that
        each detector recovers [detectors, rounds, sent]."""
        context, uplink, layout = self._context, self._uplink, self._uplink.layout
        signed = replace(encoder, nu=encoder.nu * layout.signs)
        sums = np.empty((len(detectors), self._count, layout.count), np.float32)
        step = uplink.batch_rounds(context.link, context.size)
        for first in range(0, self._count, step):
            numbers = range(first, min(first + step, self._count))
            frames = context.rehearse_batch(numbers)
            payload = uplink.send(signed, map(self._rounds.terms, numbers), frames)
            for number, grid in zip(numbers, payload.received, strict=True):
                for row, detector in enumerate(detectors):
                    sums[row, number] = detect(grid, layout, uplink.arriving_amplitude, detector)
        return sums

    def _fit(self, encoder: Encoder, rounds: _Rounds, sums: Features) -> Regression:
        """Fit the decoder that estimates these rounds' pooled values from their received `sums`."""
        task, objects = self._context.task, len(np.unique(rounds.objects))
        groups = task.groups[rounds.sent]
        return fit_estimator(rounds, encoder, task.sensors, sums, groups, self._noise, objects)[0]

    def _candidate(self, codec: Codec, detector: Detector, sums: Features) -> _Candidate:
        """Score a codec and detector by two-fold cross-validation: each half of the rehearsed
        rounds is decoded by an estimator that was fitted to the other half."""
        estimates = np.empty_like(sums)
        for part, fitted, judged in zip(self._parts, self._halves, self._halves[::-1], strict=True):
            estimates[judged] = self._fit(codec.encoder, part, sums[fitted])(sums[judged])
        return _Candidate(codec, detector, sums, self._rounds.jackknife(estimates))

    def _report_choice(self, centred: bool, detector: Detector) -> None:
        """Tell the user which centring and detector the rehearsals chose, and warn if they were
        few."""
        symbols = "centred symbols" if centred else "uncentred symbols (η = 0)"
        read = "coherent detection (Re y)" if detector == "real" else "envelope detection (|y|)"
        self._context.note(f"Rehearsals chose {symbols} and {read}, and fitted the estimator.")
        if self._count < _ENOUGH_ROUNDS:
            self._context.warn(
                f"a round is so large that its estimator had only {self._count} rehearsed "
                "rounds. The confidence intervals omit that randomness; compare a few seeds."
            )
