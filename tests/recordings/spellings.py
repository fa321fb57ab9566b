"""Writing one recording in the many ways that SigMF allows, and damaging it."""

import hashlib
import io
import json
import tarfile
import zipfile

import numpy as np

DATATYPES = ["ci8", "cu8"] + [
    f"c{kind}_{order}"
    for kind in ("f32", "f64", "i16", "u16", "i32", "u32")
    for order in ("le", "be")
]
ARCHIVES = [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".tar.bz2"]


def byte_levels(rng, count):
    """Samples that every datatype holds exactly."""
    return (rng.integers(-128, 128, 2 * count) / 128).astype(np.float32).view(np.complex64)


def encoded(samples, datatype):
    """Samples [time] or [time, channels], with full scale at 1."""
    values = np.stack([samples.real, samples.imag], axis=-1).astype(float)
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    if kind != "f":
        values = np.clip(np.rint((values + 1) * 2 ** (bits - 1)), 0, 2**bits - 1)
        values -= 2 ** (bits - 1) if kind == "i" else 0
    return values.astype(f"{'>' if 'be' in datatype else '<'}{kind}{bits // 8}").tobytes()


def metadata(datatype="cf32_le", captures=(), annotations=(), **about):
    def core(keys):
        return {f"core:{key}": value for key, value in keys.items()}

    return {
        "global": core({"datatype": datatype, "version": "1.2.0", "sample_rate": 20e6} | about),
        "captures": [core(each) for each in captures],
        "annotations": [core(each) for each in annotations],
    }


def pair(meta, data, stem="x"):
    """The files of one recording, by name."""
    folder = stem[: stem.rfind("/") + 1]
    dataset = meta["global"].get("core:dataset")
    name = folder + dataset if dataset else f"{stem}.sigmf-data"
    return {f"{stem}.sigmf-meta": json.dumps(meta).encode(), name: data}


def written(folder, files, archive=None, tar_format=tarfile.PAX_FORMAT):
    """Returns the archive's path, or else the first file's."""
    folder.mkdir(exist_ok=True)
    if archive is None:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder / next(iter(files))
    path = folder / f"all{archive}"
    if archive.endswith("zip"):
        with zipfile.ZipFile(path, "w") as packed:
            for name, content in files.items():
                packed.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return path
    compression = "" if archive == ".sigmf" else path.suffix[1:]
    options = {"preset": 0} if compression == "xz" else {}
    with tarfile.open(path, f"w:{compression}", format=tar_format, **options) as packed:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            packed.addfile(entry, io.BytesIO(content))
    return path


def respelt(rng, folder, meta, samples, datatypes=DATATYPES):
    """Write the recording in a random legal way. Returns its path, and the keywords to read it."""
    datatype, channels = rng.choice(datatypes), int(rng.choice([1, 1, 3]))
    offset, channel = int(rng.choice([0, 7, 1000, 2**40])), int(rng.integers(channels))
    columns = byte_levels(rng, len(samples) * channels).reshape(-1, channels)
    columns[:, channel] = samples
    about = {key: value for key, value in meta["global"].items() if key != "core:sha512"}
    about |= {"core:datatype": datatype, "core:offset": offset, "core:num_channels": channels}
    cuts = [0, *sorted(rng.choice(np.arange(1, len(samples)), rng.integers(4), False).tolist())]
    captures, data, conforming = [], b"", rng.random() < 0.4
    for cut, part in zip(cuts, np.split(columns, cuts[1:]), strict=True):
        captures.append({"core:sample_start": offset + cut})
        if not conforming and rng.random() < 0.8:
            captures[-1]["core:header_bytes"] = int(rng.integers(40))
            data += rng.bytes(captures[-1]["core:header_bytes"])
        data += encoded(part, datatype)
    if not conforming:
        about |= {"core:dataset": "capture 1.bin", "core:trailing_bytes": int(rng.integers(9))}
        data += rng.bytes(about["core:trailing_bytes"])
    elif rng.random() < 0.3:
        captures = []
    if rng.random() < 0.5:
        about["core:sha512"] = rng.choice([str.lower, str.upper])(hashlib.sha512(data).hexdigest())
    annotations = [
        each | {"core:sample_start": each["core:sample_start"] + offset}
        for each in meta["annotations"]
    ]
    content = {"global": about, "captures": captures, "annotations": annotations}
    stem = str(rng.choice(["x", "x/x", "./a/é b/x"]))
    files, keywords = pair(content, data, stem), {"channel": channel} if channels > 1 else {}
    files[f"{stem}.sigmf-meta"] = json.dumps(
        content, indent=[None, 2, "\t"][rng.integers(3)], sort_keys=bool(rng.integers(2))
    ).encode()
    if rng.random() < 0.3:
        return written(folder, files), keywords
    if rng.random() < 0.6:
        keywords["member"] = str(rng.choice(["x", stem, "x.sigmf-meta"]))
        for other in ("w", "other/xx"):
            files |= pair(metadata(), encoded(byte_levels(rng, 50), "cf32_le"), other)
    files |= {"README": b"notes", "._x.sigmf-meta": b"\0\5\x16\7"}
    shuffled = {name: files[name] for name in rng.permutation(list(files)).tolist()}
    tar_format = rng.choice([tarfile.PAX_FORMAT, tarfile.GNU_FORMAT, tarfile.USTAR_FORMAT])
    return written(folder, shuffled, str(rng.choice(ARCHIVES)), tar_format), keywords


def damaged(rng, content):
    """Cut short, or with a few bytes changed."""
    if rng.random() < 0.3:
        return content[: rng.integers(len(content))]
    changed = bytearray(content)
    for at in rng.integers(len(content.rstrip(b"\0")), size=rng.integers(1, 4)):
        changed[at] = rng.choice(list(b"0123456789")) if rng.random() < 0.5 else rng.integers(256)
    return bytes(changed)
