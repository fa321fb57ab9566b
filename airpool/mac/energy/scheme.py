"""Energy pooling: all sensors send at once with random phases, and the server measures energy."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from airpool.mac.context import Context
from airpool.mac.energy.design import Designer, needs_ranging
from airpool.mac.energy.receiver import EnergyReceiver
from airpool.mac.energy.uplink import noise_floors
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.scheme import REPEATS, Scheme, SearchSpace, setup_bits
from airpool.pooling import theory
from airpool.pooling.energy import energy_full_scale
from airpool.pooling.task import select
from airpool.support.arraytypes import Features, Floats
from airpool.support.settings import setting

_Alpha = Annotated[float, Field(ge=1, le=theory.MAX_ALPHA)]


class Energy(Scheme):
    """Non-coherent pooling, with no pilots, feedback or inversion (energy.md)."""

    kind = "energy"
    centred = True

    alpha: _Alpha | Literal["search"] = setting(
        "search",
        "For max pooling: 1 to 100, or the best on calibration objects. Other pooling functions "
        "fix their own.",
    )
    repeats: int = setting(1, "Times that each feature is sent, across the band.", ge=1, le=64)
    keep: float = setting(1.0, "Share of dimensions sent, the most variable first.", gt=0, le=1)
    ranging: bool | None = setting(
        None,
        "`false` locks by the round's one beacon, with no acquisition before it. Unset: `false` if "
        "that keeps all sensors locked and within the prefix.",
    )

    def search_space(self, sensors: int) -> SearchSpace:
        coding = self._coding_space(["pca", "predict"])
        return {"repeats": REPEATS} | coding | super().search_space(sensors)

    def _first_guesses(self, sensors: int) -> list[dict[str, Any]]:
        return [
            {"transform.kind": "predict", "transform.size": 576},
            {"transform.kind": "pca", "transform.size": 24, "repeats": 8},
        ]

    def _features_per_symbol(
        self, keys: Mapping[str, Any], subcarriers: int, signed: bool
    ) -> float | None:
        return subcarriers / (1 + signed) / int(keys["repeats"])

    def fit(self, context: Context) -> None:
        """Design the energy link's encoder, power control and decoder, and report what was
        chosen."""
        task = self._task = context.task
        if self.keep < 1:
            context.require_calibration("keep")
        sent = self._sent = task.sent(self.keep)
        context.report(features_sent=len(sent))
        if len(sent) == 0:
            return
        designer = Designer(
            context, sent, self._stated_alpha(context), self.repeats, self._uses_ranging(context)
        )
        self._design = designer.uncalibrated() if task.is_stand_in else designer.calibrated()
        uplink = self._design.uplink
        context.report(alpha=uplink.encoder.alpha)
        context.announce(setup_bits(task, len(sent), self._design.settings_count))
        if task.is_stand_in and context.pooling in ("max", "hybrid"):
            context.note("α and β were fitted to Gaussian values; for others, pass calibration=.")
        if weak := int(np.sum(uplink.levelling.arrivals < 1)):
            context.note(
                f"Power control lets the weakest {weak} of {context.sensors} sensors arrive "
                "under the common level, so they count for less."
            )

    def _uses_ranging(self, context: Context) -> bool:
        """Decide whether the sensors are ranged or synchronise on one beacon, and tell the user if
        ranging is needed but was not asked for.

        Under `open_link` they are always ranged, since the server must know whose scales to await.
        """
        if context.link.radios.sync.mode != "estimated" or context.normalised:
            return True
        if self.senders and self.select_by == "channel":
            if self.ranging is False:
                context.note("The sensors are ranged, because choosing by channel needs pilots.")
            return True
        if self.ranging or not (reason := needs_ranging(context)):
            return bool(self.ranging)
        if self.ranging is None:
            context.note(f"The sensors are ranged, because {reason}.")
        else:
            context.warn(f"the sensors are not ranged, although {reason}.")
        return self.ranging is None

    def _stated_alpha(self, context: Context) -> float | None:
        """Return the exponent α that the scenario or the pooling function fixes, or None if it is
        to be searched for."""
        stated, pooling = None if self.alpha == "search" else self.alpha, context.task.pooling
        if pooling.kind == "max":
            return stated
        if stated not in (None, pooling.alpha):
            context.note(f"{pooling.kind} pooling fixes alpha at {pooling.alpha:g}.")
        return pooling.alpha

    def full_scale(self, vectors: Features) -> Floats:
        """Return the number by which each sensor's vector must be divided to meet the power budget.

        Without calibration the budget is met exactly. With it this is the RMS, because the fitted
        curves need the scale of their examples.
        """
        if self._task.is_stand_in:
            return energy_full_scale(self._design.uplink.encoder, vectors)
        return super().full_scale(vectors)

    def round_bytes(self, link: Link, size: int) -> float:
        """Estimate the bytes of memory that one round of `size` features needs. It allows two tones
        for each, since it is not yet known whether they are signed."""
        tones, radios = 2 * size * self.keep * self.repeats, link.radios
        samples = tones / radios.ofdm.subcarriers * radios.ofdm.symbol_length
        return (24 * radios.sensors + 24) * tones + samples * radios.bytes_per_sample

    @property
    def batch_rounds(self) -> int:
        return self._design.uplink.batch_rounds if len(self._sent) else 1

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Features:
        """Send each round's features as energies, and return the pooled vectors [rounds, N] that
        the server decodes."""
        task, link = self._task, frames.link
        if len(self._sent) == 0:
            return np.tile(task.fill, (frames.rounds, 1))
        uplink = self._design.uplink
        grids = uplink.send(task.pooling.terms(select(features, self._sent)), frames, rngs)
        counted = frames.present
        if task.normalised:  # `open_link` itself makes up for the sensors that are absent.
            counted[...] = True
        receivers = [
            EnergyReceiver(
                link.radios.ofdm.settings,
                link.window_lead,
                uplink.meter(present, link.radios.noise),
                self._design.decode,
                self._sent,
                task.fill,
            )
            for present in counted
        ]
        if frames.is_traced:
            frames.keep_receiver(receivers[0].as_json())
        rounds = zip(receivers, grids, noise_floors(frames), strict=True)
        return np.array([own.from_grid(grid, floor) for own, grid, floor in rounds])
