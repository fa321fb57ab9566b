"""Writing the traced round as SigMF."""

import hashlib
from pathlib import Path

from airpool import __version__
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.recordings.recording import FORMAT_VERSION
from airpool.recordings.recovery import payload_digest
from airpool.simulation.results.table import Results
from airpool.support.files import file_stem, replacing, write_json


def write_recordings(results: Results, folder: Path) -> None:
    point = results.record["scenario"]
    ofdm = Ofdm(OfdmSettings(**point["ofdm"]))
    for name, trace in results.traces.items():
        stem = file_stem(name, list(point["schemes"]).index(name))
        waveforms = {f"sensor-{k}": samples for k, samples in trace.sensor_waveforms().items()}
        for place, samples in (waveforms | {"server": trace.server_waveform()}).items():
            data = samples.astype("<c8").tobytes()
            about = {
                "core:datatype": "cf32_le",
                "core:version": "1.2.0",
                "core:sample_rate": ofdm.sample_rate_hz,
                "core:sha512": hashlib.sha512(data).hexdigest(),
                "core:recorder": f"airpool {__version__}",
                "core:description": f"Simulated: one round of scheme {name}, at the {place}",
                "core:extensions": [
                    {"name": "airpool", "version": f"{FORMAT_VERSION}.2.0", "optional": True}
                ],
                "airpool:format_version": FORMAT_VERSION,
                "airpool:ofdm": point["ofdm"],
                "airpool:largest_offset_hz": results.record["largest_offset_hz"],
            }
            if place == "server" and trace.receiver:
                about["airpool:receiver"] = trace.receiver
                about["airpool:payload_sha256"] = payload_digest(
                    trace.receiver,
                    (samples[start:][:n] for part, start, n in trace.parts if part == "payload"),
                )
            annotations = [
                {
                    "core:sample_start": start,
                    "core:sample_count": min(length, len(samples) - start),
                    "core:label": part,
                }
                for part, start, length in trace.parts
                if start < len(samples)
            ]
            captures = [{"core:sample_start": 0, "core:frequency": point["channel"]["carrier_hz"]}]
            with replacing(folder / f"{stem}-{place}.sigmf-data") as partial:
                partial.write_bytes(data)
            write_json(
                folder / f"{stem}-{place}.sigmf-meta",
                {"global": about, "captures": captures, "annotations": annotations},
            )
