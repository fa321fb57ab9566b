"""Finding the cause of an error, by running the same rounds with fewer impairments."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from airpool.mac.digital.scheme import Digital
from airpool.phy.channel.fading import StillFading
from airpool.phy.channel.models import open_fading
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.rf import RfSettings
from airpool.simulation.running.cell import Cell
from airpool.simulation.running.readings import Readings
from airpool.simulation.scenario.schema import Point

DIAGNOSED_ROUNDS = 16
_FAR_WORSE = 2.5
_CLEAR_GAIN = 100.0
_MOTION = "the channel's motion"
_INTERFERENCE = "interference"
_CONTROL = "lost control messages (see control_lost)"

_Keys = dict[str, Any]


def _flaws(point: Point, cell: Cell) -> dict[str, _Keys]:
    """List a sweep point's impairments by name, each with the keys that switch it on alone."""
    csi, sync, flaws = point.csi, point.sync, dict[str, _Keys]()
    if sync.mode != "perfect":
        flaws[f'synchronisation (sync.mode = "{sync.mode}")'] = {"sync.mode": sync.mode}
    if csi.mode != "perfect":
        estimated: _Keys = {"csi.mode": csi.mode}
        flaws["channel estimation (see csi.pilot_symbols)"] = estimated
        if csi.feedback_bits:
            flaws["csi.feedback_bits"] = estimated | {"csi.feedback_bits": csi.feedback_bits}
    if csi.signalling == "waveform":
        flaws[_CONTROL] = {
            "csi.mode": csi.mode,
            "sync.mode": sync.mode,
            "csi.signalling": "waveform",
        }
    if cell.medium.interferers:
        flaws[_INTERFERENCE] = {"csi.noise": csi.noise}
    # These act between a sounding and its payload, so they need the time that feedback takes.
    ageing = {"csi.mode": csi.mode}
    if cell.radios.doppler_hz:
        flaws[_MOTION] = ageing
    for key in ("residual_cfo_hz", "jitter_ns"):
        if value := getattr(sync, key):
            flaws[f"sync.{key}"] = ageing | {f"sync.{key}": value}
    for key, value in point.rf.flaws.items():
        flaws[f"rf.{key}"] = ageing | {f"rf.{key}": value}
    return flaws


def ideal_cell(point: Point, cell: Cell, kept: _Keys | None = None, moving: bool = False) -> Cell:
    """Return the cell with perfect CSI and synchronisation, ideal radios and a still channel.

    The keys in `kept` are applied on top of that, and the channel keeps its motion if `moving`.
    It keeps its interferers if `csi.noise` is among those keys.
    """
    keys: _Keys = {
        "csi.mode": "perfect",
        "csi.feedback_bits": None,
        "csi.signalling": "ideal",
        "csi.noise": None,
        "sync.mode": "perfect",
        "sync.residual_cfo_hz": 0.0,
        "sync.jitter_ns": 0.0,
        **{f"rf.{key}": RfSettings.model_fields[key].default for key in point.rf.flaws},
    }
    (scheme,) = point.schemes.values()
    return Cell.of(
        _changed(point, (keys | (kept or {})).items()),
        cell.radios.sensors,
        cell.fading if moving else StillFading(cell.fading),
        cell.medium.interferers * ("csi.noise" in (kept or {})),
    ).selecting(scheme)


def _changed(point: Point, keys: Iterable[tuple[str, Any]]) -> Point:
    """Return a copy of a sweep point with these dotted keys set to new values."""
    for dotted, value in keys:
        table, key = dotted.split(".")
        own = getattr(point, table).model_copy(update={key: value})
        point = point.model_copy(update={table: own})
    return point


def _extra_gains(point: Point) -> tuple[float, float]:
    """Return the path gains that keep a scheme from truncating in the error budget's steps.

    The first is for the step without noise, and the second for the step with it. A truncation
    threshold may lie above 1, and digital's rate allows for the stated noise. Where there is noise,
    a gain is given only to a scheme that surely undoes it.
    """
    (scheme,) = point.schemes.values()
    if not isinstance(scheme, Digital):
        return (_CLEAR_GAIN, _CLEAR_GAIN) if scheme.kind == "analog" else (1, 1)
    if scheme.access == "grant-free":
        return _CLEAR_GAIN, 1
    control = scheme.power_control or ("truncated" if scheme.design == "paper" else None)
    return _CLEAR_GAIN, _CLEAR_GAIN if control == "truncated" and point.server.antennas == 1 else 1


def simpler_cells(point: Point, cell: Cell) -> list[Cell]:
    """Return the three cells of the error budget, each one step closer to the real one.

    The first has no disturbance, the second has noise, and the third adds still fading. All have
    ideal radios.
    """
    cells = []
    for snr_db, gain in zip((math.inf, cell.link.snr_db), _extra_gains(point), strict=True):
        keys = {"link.snr_db": snr_db, "link.power_dbm": None}
        awgn = _changed(point, keys.items()).model_copy(
            update={"channel": ChannelSettings(model="awgn")}
        )
        unfaded = open_fading(awgn.channel, cell.radios.ofdm, cell.radios.sensors, point.server)
        unfaded.sites = cell.fading.sites
        clear = ideal_cell(awgn, Cell.of(awgn, cell.radios.sensors, unfaded, ()))
        louder = replace(clear.radios, path_gains=gain * clear.radios.path_gains)
        cells.append(replace(clear, medium=replace(clear.medium, radios=louder)))
    return [*cells, ideal_cell(point, cell)]


def disturbed_rounds(point: Point, readings: Readings) -> list[slice]:
    """Return the rounds whose error may be partly due to the channel, as slices.

    A digital round in which all values arrived, and none was wrong, has only its quantiser's error.
    """
    (scheme,) = point.schemes.values()
    if not isinstance(scheme, Digital) or "lost" not in readings.columns:
        return [slice(None)]
    harmed = readings.columns["lost"] + readings.columns.get("undetected", 0)
    return [slice(row, row + 1) for row, share in enumerate(harmed) if share]


def diagnose(point: Point, cell: Cell, mse: float, mse_in: Callable[[Cell], float]) -> str | None:
    """Name the impairments that make a scheme's MSE far worse than with ideal radios, if it is.

    `mse_in` measures the same rounds in another cell.
    """
    if not (flaws := _flaws(point, cell)):
        return None
    ideal = mse_in(ideal_cell(point, cell))
    if mse <= _FAR_WORSE * ideal:
        return None
    alone = {
        name: mse_in(ideal_cell(point, cell, kept, name == _MOTION)) - ideal
        for name, kept in flaws.items()
    }
    # The others were tried on top of estimation, so its own part is taken from theirs.
    estimation = next((name for name in flaws if name.startswith("channel estimation")), "")
    for name in flaws:
        if estimation and name != estimation and "csi.mode" in flaws[name]:
            alone[name] -= alone[estimation]
    if _CONTROL in flaws:  # It needs real synchronisation too.
        alone[_CONTROL] -= alone[next(iter(flaws))]
    most = max(alone.values())
    if most < (mse - ideal) / (2 * len(flaws)):
        causes = f"{', '.join(flaws)}, acting together"
    else:
        causes = " and ".join(name for name, part in alone.items() if part >= most / 2)
    return f"its MSE is far above that of ideal radios on a still channel, because of {causes}."
