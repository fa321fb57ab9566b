"""Writing the traced round as SigMF."""

import hashlib
from pathlib import Path
from typing import Any

from airpool import __version__
from airpool.phy.modem.ofdm import NUMEROLOGY, Ofdm, OfdmSettings
from airpool.phy.rf import RfSettings
from airpool.recordings.emissions import TracedEmissions
from airpool.recordings.recovery import payload_digest
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Samples
from airpool.support.files import file_stem, replacing, write_json
from airpool.support.trace import MAX_SERVER_SAMPLES, Trace


def write_recordings(results: Results, folder: Path) -> None:
    """Write each scheme's traced round into `folder` as SigMF recordings, one for each traced
    sensor and one for the server. The parts of the frame are annotated.

    With an amplifier, each sensor also has an oversampled one that holds the neighbouring channels.
    """
    point = results.record["scenario"]
    ofdm = Ofdm(OfdmSettings(**point["ofdm"]))
    for name, trace in results.traces.items():
        stem = file_stem(name, list(point["schemes"]).index(name))
        waveforms = {f"sensor-{k}": own[None] for k, own in trace.sensor_waveforms().items()}
        analyser = TracedEmissions(trace, ofdm, RfSettings(**point["rf"]))
        if trace.amplifier_inputs:
            waveforms |= {f"emission-{k}": own[None] for k, own in analyser.waveforms().items()}
        for radio, samples in (waveforms | {"server": trace.server_waveform()}).items():
            factor = analyser.oversampling if radio.startswith("emission") else 1
            data, length = samples.T.astype("<c8", copy=False).tobytes(), samples.shape[1]
            own = _server_keys(trace, samples) if radio == "server" else {}
            version, cut = _version(own), "the start of " * ("airpool:round_samples" in own)
            about = {
                "core:datatype": "cf32_le",
                "core:version": "1.2.0",
                "core:sample_rate": ofdm.sample_rate_hz * factor,
                "core:sha512": hashlib.sha512(data).hexdigest(),
                "core:recorder": f"airpool {__version__}",
                "core:description": f"Simulated: {cut}one round of scheme {name}, at the {radio}",
                "core:extensions": [{"name": "airpool", "version": version, "optional": True}],
                "airpool:format_version": int(version.partition(".")[0]),
                "airpool:ofdm": {key: point["ofdm"][key] for key in NUMEROLOGY},
                "airpool:largest_offset_hz": results.record["largest_offset_hz"],
            }
            annotations = [
                {
                    "core:sample_start": start * factor,
                    "core:sample_count": min(count * factor, length - start * factor),
                    "core:label": part,
                }
                for part, start, count in trace.parts
                if start * factor < length
            ]
            captures = [{"core:sample_start": 0, "core:frequency": point["channel"]["carrier_hz"]}]
            with replacing(folder / f"{stem}-{radio}.sigmf-data") as partial:
                partial.write_bytes(data)
            write_json(
                folder / f"{stem}-{radio}.sigmf-meta",
                {"global": about | own, "captures": captures, "annotations": annotations},
            )


def _server_keys(trace: Trace, samples: Samples) -> dict[str, Any]:
    """Return the global SigMF keys that only a server's recording has, for `samples`
    [antennas, time].

    Each is there where it applies: the number of antennas, the length of a round that was cut, and
    the receiver with the hash of its payload.
    """
    keys: dict[str, Any] = {}
    if len(samples) > 1:
        keys["core:num_channels"] = keys["airpool:antennas"] = len(samples)
    if trace.is_cut:
        keys["airpool:round_samples"] = trace.round_samples
    # A transform's decoder is not stored, nor is a measured noise floor. Without them, a receiver's
    # result must not pass for the pooled features.
    if trace.receiver and not trace.receiver.keys() & {"of_codes", "measures_noise"}:
        bursts = (samples[:, at : at + n] for part, at, n in trace.parts if part == "payload")
        keys["airpool:receiver"] = trace.receiver
        keys["airpool:payload_sha256"] = payload_digest(trace.receiver, bursts)
    return keys


def _version(keys: dict[str, Any]) -> str:
    """Return the oldest version of airpool's SigMF extension that has all of these metadata keys.

    A reader of version 1 would take one antenna of an array for all, or leave out the completion,
    so it must refuse such recordings.
    """
    if "airpool:antennas" in keys or "completion" in keys.get("airpool:receiver", ()):
        return "2.0.0"
    return "1.3.0" if "airpool:round_samples" in keys else "1.2.0"


def cut_notes(results: Results) -> list[str]:
    """Return a note for the user on each scheme whose round was too long for the server's recording
    to hold all of it."""
    point = results.record["scenario"]
    per_sample_ms = 1e3 / Ofdm(OfdmSettings(**point["ofdm"])).sample_rate_hz
    return [
        f"{name}: the server's recording holds the first {trace.kept_samples * per_sample_ms:.4g} "
        f"of {trace.round_samples * per_sample_ms:.4g} ms. The limit is {MAX_SERVER_SAMPLES:,} "
        "samples over all antennas."
        for name, trace in results.traces.items()
        if trace.is_cut and point["output"]["iq"]
    ]
