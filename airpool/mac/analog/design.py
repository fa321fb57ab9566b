"""Choosing an analog link's codec."""

import math

import numpy as np

from airpool.mac.analog.settings import AnalogSettings
from airpool.pooling import search, theory
from airpool.pooling.codec import Codec, Disturbance, paper_codec, simulate_sum
from airpool.pooling.task import Task, Trial, select, thinned
from airpool.pooling.tuned import tuned_codec
from airpool.support.arraytypes import Indices
from airpool.support.recent import Recent

_SEARCH_VALUES = 2**21
_LEAST_SHARE = 0.1  # A link is taken to add at least this share of the codec's own error.


def choose_codec(
    settings: AnalogSettings,
    task: Task,
    sent: Indices,
    snr: float,
    link: Disturbance,
    centred: bool = True,
) -> tuple[Codec, list[str]]:
    """Choose the exponent α and fit an analog encoder and decoder, as the settings ask. Return the
    codec and any notes for the user.

    The fit allows for noise and truncation alone. Only a tuned codec can be other than `centred`.
    """
    alpha: float | None = None
    notes = []
    sample = select(task.sample, sent)
    if task.pooling.kind != "max":
        alpha = task.pooling.alpha
        if isinstance(settings.alpha, float) and settings.alpha != alpha:
            notes.append(f"{task.pooling.kind} pooling fixes alpha at {alpha:g}.")
    elif isinstance(settings.alpha, float):
        alpha = settings.alpha
    elif settings.alpha != "search":
        alpha, method = theory.closed_form_alpha(task.sensors, snr)
        if method == "numerical":
            notes.append(
                "The paper's Theorem 2 needs K ≥ 4 and SNR > K, so alpha was found by minimising "
                "its error bound (P3) numerically."
            )
        if settings.alpha == "calibrated":
            slope, offset = search.calibrate_alpha(thinned(sample, _SEARCH_VALUES))
            alpha = min(max(slope * alpha + offset, 1.0), theory.MAX_ALPHA)
            notes.append(f"alpha is calibrated as {slope:.3g}·α* {offset:+.3g}.")
    # Components need no clipping or curves, and fitting those to a few objects only adds error.
    if settings.design == "tuned" and not task.components:
        return tuned_codec(task, sent, link, alpha, centred), notes
    if alpha is None:
        kept = task.kept.get(("alpha", sent.tobytes()), lambda: Recent(len(search.ALPHAS)))
        alpha = search.least_error_alpha(thinned(sample, _SEARCH_VALUES), link, kept)
    if alpha > 8 and link.noise < 1e-10:
        notes.append("At this alpha, rounding in 32-bit samples (near 130 dB) limits the error.")
    # Under `open_link`, the paper's design meets the budget by treating all dimensions alike.
    allocates = task.components and not (task.normalised and settings.design == "paper")
    return paper_codec(
        sample, task.pooling, alpha, link.loads, allocates, task.is_compressed
    ), notes


def codec_error(codec: Codec, task: Task, sent: Indices, link: Disturbance) -> float:
    """Return the error that a codec leaves even over a flawless link, expressed as the relative MSE
    on the sum of symbols that would do as much harm."""
    trial = Trial(task, sent, _SEARCH_VALUES)
    terms, errors = task.pooling.terms(trial.features), []
    for each in (Disturbance(0.0), link):
        sums, noise = simulate_sum(codec.encoder, terms, each.withheld)
        errors.append(trial.mse(codec.decode(sums + noise * np.float32(math.sqrt(each.noise)))))
    added = max(errors[1] - errors[0], _LEAST_SHARE * errors[0], 1e-200)
    return errors[0] / added * (link.noise / task.sensors + link.withheld)
