"""What the instruments show after a round. Nothing here reaches sensors or server."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from airpool.mac.columns import kind_of
from airpool.mac.frame.batch import FrameBatch
from airpool.phy.air.medium import Air
from airpool.support.arraytypes import Floats, Indices, Mask
from airpool.support.errors import InputError
from airpool.support.trace import Trace

BURST_FIELDS = 6


@dataclass(frozen=True)
class Readings:
    """What was measured of one scheme in some rounds.

    `columns` are each [rounds], and NaN where a round has no value. Those in decibels are power
    ratios here, and RMS values are squares. `power` [rounds, sensors] is the payload's over the
    budget, and NaN for a sensor that is not among the round's `senders` [rounds, n]. `heard` says
    whose values reached the server. `bursts` has a row for each burst that was analysed, as
    `Emissions` takes them.
    """

    columns: dict[str, Floats]
    power: Floats
    heard: Mask
    senders: Indices
    bursts: Floats = field(default_factory=lambda: np.zeros((0, BURST_FIELDS)))

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        """Join the readings of consecutive batches of rounds into one."""

        def column(name: str) -> Floats:
            return np.concatenate(
                [part.columns.get(name, np.full(len(part.power), np.nan)) for part in parts]
            )

        names = dict.fromkeys(name for part in parts for name in part.columns)
        return cls(
            {name: column(name) for name in names},
            np.concatenate([part.power for part in parts]),
            np.concatenate([part.heard for part in parts]),
            np.concatenate([part.senders for part in parts]),
            np.concatenate([part.bursts for part in parts]),
        )


def read_instruments(frames: FrameBatch, air: Air, trace: Trace | None) -> Readings:
    """Measure finished rounds: their air time, transmit power, residual CFO and who was heard."""
    radios, clock, lock = frames.link.radios, frames.clock, frames.lock
    sensors = len(air.meters[0].payload_energy)
    reported = {
        name: 10 ** (values / 10) if kind_of(name) == "decibel" else values
        for name, values in frames.columns.items()
    }
    if lock is None:
        latency_ms = np.zeros(frames.rounds) if frames.assumed_ms is None else frames.assumed_ms
        columns = reported | {"payload_ms": latency_ms, "latency_ms": latency_ms}
        heard = _of_all(frames, frames.delivered, sensors)
        return Readings(columns, np.full(heard.shape, np.nan), heard, frames.senders)
    if frames.assumed_ms is not None:
        raise InputError("a scheme that uses the air cannot also assume its latency")
    cfo_hz, lateness_s = air.residuals(lock.correction)
    if trace:
        trace.keep_first(residual_hz=cfo_hz[0], lateness_s=lateness_s[0], locked=lock.locked[0])
    locked = lock.locked.sum(axis=1)
    per_sample = radios.budget * radios.ofdm.occupancy / radios.drive  # the scenario's budget
    payload = np.array([meter.payload_energy for meter in air.meters])
    overhead = np.array([meter.overhead_energy for meter in air.meters])
    power = _ratio(payload, per_sample * clock.spent["payload"][:, None])
    of_senders = np.take_along_axis(power, frames.senders, axis=1)
    power[~_of_all(frames, np.True_, sensors)] = np.nan
    # Sensors take turns in a message to the server, each at its budget.
    samples = (payload + overhead).mean(axis=1) / per_sample
    samples += clock.uplink_signalling / sensors * radios.drive
    columns = clock.air_time_ms() | {
        "missed": 1 - locked / radios.sensors,
        "residual_cfo_hz": _ratio((cfo_hz**2 * lock.locked).sum(axis=1), locked),
        "tx_power_db": of_senders.mean(axis=1),
        "papr_db": np.array([meter.peak_ratio() for meter in air.meters], float),
        "tx_evm_db": _ratio(*np.array([(each.distortion, each.wanted) for each in air.meters]).T),
        "energy_ms": 1e3 * samples / radios.ofdm.sample_rate_hz,
    }
    if frames.exchange:
        columns["control_lost"] = frames.exchange.lost_share
    if frames.link.power_dbm is not None:
        columns["energy_uj"] = columns["energy_ms"] * 10 ** (frames.link.power_dbm / 10)
    sent = np.where(clock.spent["payload"][:, None] > 0, frames.transmitted, frames.present)
    heard = _of_all(frames, sent & frames.delivered, sensors)
    bursts = _bursts(air, frames.first_round, per_sample)
    return Readings(reported | columns, power, heard, frames.senders, bursts)


def _bursts(air: Air, first_round: int, budget: float) -> Floats:
    """List the analyser's readings of each burst that was not silent, over the power `budget`."""
    rows = [np.zeros((0, BURST_FIELDS))]
    for number, meter in enumerate(air.meters, first_round):
        for powers, peaks, gains in meter.emissions:
            own = np.full(len(peaks), number), powers / budget, peaks / budget, gains
            rows.append(np.column_stack(own)[peaks > 0])
    return np.concatenate(rows)


def _of_all(frames: FrameBatch, of_senders: Mask | np.bool, sensors: int) -> Mask:
    """Expand a mask over each round's senders into one over all sensors [rounds, sensors]."""
    mask = np.zeros((frames.rounds, sensors), bool)
    np.put_along_axis(mask, frames.senders, of_senders, axis=1)
    return mask


def as_shown(column: str, values: Floats) -> Floats:
    """Convert a column's stored values, such as power ratios, to the unit that users see."""
    if kind_of(column) == "decibel":
        return 10 * np.log10(np.maximum(values, 1e-30))
    return np.sqrt(values) if kind_of(column) == "rms" else values


def _ratio(above: Any, below: Any) -> Floats:
    """Divide two arrays, with NaN wherever the divisor is not positive."""
    return np.asarray(above / np.where(below > 0, below, np.nan))
