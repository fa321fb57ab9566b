"""The digital air interface: quantise, code, send over OFDMA, and pool at the server."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from airpool.mac.digital.adaptation import McsRule
from airpool.mac.digital.harq import Receiver, Sender, effort
from airpool.mac.digital.packets import EntropyPacker, FixedPacker, Packer
from airpool.mac.digital.quantiser import paper_quantiser, tuned_quantiser
from airpool.mac.digital.uplink import GroupUplink, rehearse
from airpool.mac.frame.clock import Frame
from airpool.mac.frame.sounding import Group
from airpool.mac.scheme import Context, Outcome, Scheme, SchemeSettings, setup_bits
from airpool.pooling.task import select, thinned
from airpool.pooling.theory import digital_latency_s
from airpool.pooling.tuned import TRIAL_VALUES
from airpool.support.arraytypes import Features
from airpool.support.settings import setting

_GRANT_BITS = 24  # share, modulation and rate
_MAX_TUNED_BITS = 12


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


class DigitalSettings(SchemeSettings):
    """Coded QAM over OFDMA. `digital-paper` is error-free at the paper's latency,
    K·N·Q/(B·log₂(1 + K·SNR)), and reads only `design`, `bits` and `keep`."""

    kind: Literal["digital", "digital-paper"] = setting(..., "")
    design: Literal["paper", "tuned"] = setting(
        "paper", "`tuned` clips, entropy codes, and may equalise at the receiver (schemes.md)."
    )
    bits: int = setting(6, "Of the quantiser. At most 12 if tuned.", ge=1, le=32)
    keep: float = setting(1.0, "Share of dimensions sent, the most variable first.", gt=0, le=1)
    retransmissions: int = setting(4, "Most further attempts after a CRC failure.", ge=0, le=32)
    power_control: Literal["truncated", "equalised"] | None = setting(
        None,
        "Truncated inversion, or even power and an equaliser. "
        "Unset: `truncated`, or whichever is faster if tuned.",
    )
    qam: Annotated[Literal[4, 16, 64, 256, 1024], BeforeValidator(_whole)] | None = setting(
        None, "Constellation size. Unset: chosen from the SINR."
    )
    code_rate: float | None = setting(None, "Unset: chosen from the SINR.", ge=0.05, le=0.93)

    @model_validator(mode="after")
    def _codable(self) -> Self:
        if self.design == "tuned" and self.bits > _MAX_TUNED_BITS:
            raise ValueError(f'design = "tuned" takes at most {_MAX_TUNED_BITS} bits; lower bits')
        return self

    def build(self, context: Context) -> Scheme:
        return (DigitalPaper if self.kind == "digital-paper" else Digital)(self, context)


class _DigitalBase:
    def __init__(self, settings: DigitalSettings, context: Context) -> None:
        self._settings, self._link, task = settings, context.link, context.task
        self._task, self._sent = task, task.sent(settings.keep)
        self.facts = {"features_sent": float(len(self._sent))}
        self.notes: list[str] = []
        if len(self._sent) == 0:
            return
        self._packer: Packer
        if settings.design == "tuned":
            self._quantiser = tuned_quantiser(task, self._sent, settings.bits)
            sample = select(thinned(task.sample, TRIAL_VALUES), self._sent)
            self._packer = EntropyPacker(self._quantiser.levels(sample), settings.bits)
        else:
            self._quantiser = paper_quantiser(task, self._sent, settings.bits)
            self._packer = FixedPacker(len(self._sent), settings.bits)


class DigitalPaper(_DigitalBase):
    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Outcome:
        if len(self._sent) == 0:
            return Outcome(self._task.fill)
        levels = self._quantiser.levels(select(features, self._sent))
        bits = float(self._settings.bits)
        if self._settings.design == "tuned":
            bits = 8 * sum(self._packer.pack(row).size for row in levels) / levels.size
        bandwidth_hz = self._link.radios.ofdm.settings.bandwidth_hz
        latency_ms = 1e3 * digital_latency_s(
            len(levels), len(self._sent), bits, bandwidth_hz, self._link.snr
        )
        pooled = self._quantiser.corrected(self._task.pooling.exact(self._quantiser.values(levels)))
        counters = {"payload_ms": latency_ms, "latency_ms": latency_ms, "bits_per_feature": bits}
        return Outcome(self._task.complete(pooled, self._sent), counters)


class Digital(_DigitalBase):
    def __init__(self, settings: DigitalSettings, context: Context) -> None:
        super().__init__(settings, context)
        if len(self._sent) == 0:
            return
        self._rule = McsRule(settings.qam and settings.qam.bit_length() - 1, settings.code_rate)
        self._stand_ins = select(self._task.usual, self._sent), select(self._task.fill, self._sent)
        typical = select(self._task.sample[:16, 0], self._sent)
        blocks = [self._packer.pack(row) for row in self._quantiser.levels(typical)]
        modes = [settings.power_control == "equalised"]
        if settings.power_control is None and settings.design == "tuned":
            modes = [False, True]
        self.plan = rehearse(
            self._link,
            context.rehearsal,
            modes,
            bits=8 * float(np.mean([each.size for each in blocks])),
            block_bits=8 * float(np.mean([each.shape[1] for each in blocks])),
        )
        if len(modes) > 1:
            chosen = "an equaliser" if self.plan.precoding.equalise else "inversion"
            self.notes.append(f"Rehearsals chose {chosen}.")
        numbers = 2 + len(np.unique(self._quantiser.step)) + self._packer.settings_count
        self.facts["setup_ms"] = self._link.setup_ms(
            setup_bits(self._task, len(self._sent), numbers)
        )

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Outcome:
        if len(self._sent) == 0:
            return Outcome(self._task.fill)
        levels = self._quantiser.levels(select(features, self._sent))
        arrived, known = np.empty_like(levels), np.empty(levels.shape, bool)
        tally: Counter[str] = Counter()
        for group in frame.link.sounder.groups:
            blocks = [self._packer.pack(levels[sensor]) for sensor in group.sensors]
            for sensor, end in zip(
                group.sensors, self._serve(frame, group, blocks, tally), strict=True
            ):
                arrived[sensor], known[sensor] = self._packer.unpack(end.blocks, end.intact)
        pooled = self._task.pooling.of_those_known(
            self._quantiser.values(arrived), known, *self._stand_ins
        )
        pooled = np.where(known.any(axis=0), self._quantiser.corrected(pooled), pooled)
        counters = {
            "lost": 1 - float(known.mean()),
            "truncated": tally["truncated"] / len(levels),
            "bits_per_feature": tally["bits"] / levels.size,
        }
        if tally["blocks"]:
            counters["bler"] = tally["failed"] / tally["blocks"]
        if tally["weight"]:
            counters["evm_db"] = tally["error"] / tally["weight"]
        return Outcome(self._task.complete(pooled, self._sent), counters)

    def _serve(self, frame: Frame, group: Group, blocks: list[Any], tally: Any) -> list[Receiver]:
        """Give one group the band until its blocks are through or out of attempts."""
        senders = [Sender(*pair) for pair in zip(group.sensors, blocks, strict=True)]
        receivers = [
            Receiver(sensor, *own.shape) for sensor, own in zip(group.sensors, blocks, strict=True)
        ]
        block_bits = np.array([end.block_bits for end in receivers], float)
        uplink = GroupUplink(self.plan, frame, group)
        if self._packer.announce_bits:
            frame.synchronise()
            frame.signal(len(blocks) * self._packer.announce_bits, uplink=True)
        attempts = np.zeros(len(blocks), int)  # by sensor: one may have sat out a fade
        for turn in range(1 + self._settings.retransmissions):
            waiting = np.array([len(end.waiting) for end in receivers])
            bits = waiting * block_bits * [effort(attempt) for attempt in attempts]
            grants = self._rule.grant(uplink.channels(), bits, block_bits, uplink.turns)
            served = np.flatnonzero(grants.shares)
            if len(served):
                acknowledgements = sum(map(len, blocks)) if turn else 0
                frame.signal(len(served) * _GRANT_BITS + acknowledgements)
                streams = [np.zeros(0, np.complex64)] * len(blocks)
                for i in served:
                    symbols = senders[i].symbols_per_block(grants.efficiencies[i], attempts[i])
                    streams[i] = senders[i].transmit(grants.orders[i], symbols)
                heard = uplink.carry(streams, grants.shares)
                for i in served:
                    receivers[i].receive(*heard[i], grants.orders[i])
                    senders[i].waiting = receivers[i].waiting  # the acknowledgement
                    if attempts[i] == 0:
                        tally["blocks"] += len(blocks[i])
                        tally["failed"] += len(receivers[i].waiting)
                        _count_error(streams[i], *heard[i], tally)
                attempts[served] += 1
            if len(served) == 0 or all(end.intact.all() for end in receivers):
                break
        tally["bits"] += 8 * sum(own.size for own in blocks)
        tally["truncated"] += float(np.mean(uplink.truncated)) * len(blocks)
        return receivers


def _count_error(sent: Any, points: Any, precision: Any, tally: Any) -> None:
    """For the EVM alone. Symbols weigh by their precision, as they do in the decoder."""
    error = points - sent
    tally["error"] += float(np.vdot(error * precision, error).real)
    tally["weight"] += float(precision.sum())
