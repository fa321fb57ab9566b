"""The report's short list of the settings that a run assumed."""

from pathlib import Path
from typing import Any

from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.rf import RfSettings
from airpool.report import sweeps
from airpool.simulation.results.table import Results


def _own_csi(scheme: dict[str, Any], shared: dict[str, Any]) -> dict[str, Any]:
    """Return those of a scheme's own CSI settings that differ from the scenario's `shared` ones."""
    own = scheme.get("csi") or {}
    return {key: value for key, value in own.items() if value != shared[key]}


def _array_and_senders(results: Results) -> dict[str, str]:
    """Return the report's lines on the server's array and on which sensors send, by heading.

    The first is left out for one antenna, and the second if all sensors send. An analytical
    baseline has no channels to choose by, so its senders are always evenly spread.
    """
    point, sensors = results.record["scenario"], results.record["sensors"]
    on_air = set(sweeps.traced_rows(results).dropna(subset="guard_ms")["scheme"])
    lines, server = {}, point.get("server", {"antennas": 1})
    if server["antennas"] > 1:
        line = f" on a line, {server['spacing_wavelengths']:g} wavelengths apart"
        lines["Server"] = (
            f"{server['antennas']} antennas{line * (point['channel']['model'] != 'file')}; the "
            "SNR and the sensors' power are those for one"
        )
    senders, transforms = [], []
    for name, scheme in point["schemes"].items():
        if isinstance(chosen := scheme.get("senders") or sensors, list):
            senders.append(f"{name}: sensors {', '.join(map(str, chosen))}")
        elif chosen < sensors:
            by_channel = scheme["select_by"] == "channel" and name in on_air
            rule = "chosen by channel" if by_channel else "evenly spread"
            senders.append(f"{name}: {chosen} of {sensors}, {rule}")
        if isinstance(table := scheme.get("transform"), dict) and "kind" in table:
            transforms.append(f"{name}: {', '.join(f'{k} = {v}' for k, v in table.items())}")
    listed = {"Senders": senders, "Transforms": transforms}
    return lines | {heading: "; ".join(each) for heading, each in listed.items() if each}


def assumptions(results: Results) -> dict[str, str]:
    """Return one line of text for each of a run's main settings, by heading: its task, source,
    link, channel, CSI, synchronisation and radios at the traced sweep point."""
    record, snr_db = results.record, float(sweeps.traced_rows(results)["snr_db"].iloc[0])
    point = record["scenario"]
    source, channel, sync, ofdm = point["source"], point["channel"], point["sync"], point["ofdm"]
    fading = channel["model"] + f", K-factor {channel['k_factor_db']:g} dB" * (
        channel["model"] == "rician"
    )
    own = {key: value for key, value in channel.items() if key not in ChannelSettings.model_fields}
    fading += "".join(f", {key} = {value}" for key, value in own.items())
    if channel["model"] in ("rician", "rayleigh") or channel["model"].startswith("tdl-"):
        spread = (
            "independent sub-channels"
            if channel["selectivity"] == "subchannel"
            else f"{channel['delay_spread_ns']:g} ns spread"
        )
        fading += f", {spread}, {channel['speed_mps']:g} m/s"
    rf = RfSettings(**point["rf"])
    notable = {"headroom_db", "am_pm_deg", "aclr_limit_db"}
    stated = rf.flaws | rf.model_dump(include=notable, exclude_defaults=True)
    flaws = [f"{key} = {value:g}" for key, value in stated.items()]
    own_csi = [
        f"{name}: {', '.join(f'{key} = {value}' for key, value in changed.items())}"
        for name, scheme in point["schemes"].items()
        if (changed := _own_csi(scheme, point["csi"]))
    ]
    extras = [f", {key} = {sync[key]:g}" for key in ("residual_cfo_hz", "jitter_ns") if sync[key]]
    preset = f" ({ofdm['preset']})" if ofdm.get("preset") else ""
    return {
        "Task": f"{point['pooling']} pooling of {record['size']:,} features from "
        f"{record['sensors']} sensors",
        "Source": Path(source["path"]).name
        if source["kind"] == "features"
        else f"{source['kind']} (synthetic)",
        "Link": f"{snr_db:.1f} dB SNR, {ofdm['bandwidth_hz'] / 1e6:g} MHz{preset} at "
        f"{channel['carrier_hz'] / 1e9:g} GHz, truncation at {point['link']['truncation']:g}",
        **_array_and_senders(results),
        "Channel": fading,
        "Channel knowledge": "; ".join([point["csi"]["mode"], *own_csi]),
        "Synchronisation": f"{sync['mode']}, ±{sync['oscillator_ppm']:g} ppm, lock "
        f"{sync['lock']}{''.join(extras)}",
        "Radios": ", ".join(flaws) or "ideal",
    }
