"""Reading scenario text as people save it, and saying what is wrong with it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from airpool.support.errors import InputError

MAX_FILE_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|(#.*)""")
# Valid TOML, but "data\new.npz" is a Windows path and not a line break.
_ESCAPED_PATH = re.compile(r"""(path|labels|server)"?\s*=\s*\[?\s*"(?:[^"\\]|\\\\)*\\[bfnrt]""")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_HINTS = (
    (
        r'"[^"]*\\',
        "a backslash in double quotes starts an escape; use forward slashes, or single quotes",
    ),
    (
        r"=\s*[-+]?\d+,\d+\s*$",
        "a comma is ambiguous here; write a decimal point (1.5), no separator (1500), or a "
        "list in brackets",
    ),
    ("\u00a0", "this holds a no-break space; type an ordinary one"),
    ("[“”‘’]", "these are typographic quotes; use straight ones"),
    ("[−–]", "this is not the keyboard's minus sign; use -"),
    (r"=\s*[-+]?(\.\d|\d+\.(\D|$))", "a decimal point needs a digit on each side"),
    (r"=\s*(True|False|TRUE|FALSE)\s*$", "write true or false in lower case"),
    (r"=\s*[-+]?[\d.]+\s*[A-Za-zµ%]+\s*$", "leave the unit out; the key's name gives it"),
    (r"=\s*[A-Za-z~./][^\"']*$", 'text needs quotes, as in model = "rician"'),
)


def read_document(path: Path) -> dict[str, Any]:
    """Read a TOML scenario file, in any common encoding, into a dict.

    If it is not valid, an `InputError` quotes the line and suggests a remedy.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: is over the limit of 1 MiB for a scenario; is it the right file?"
        )
    lines = re.split(r"\r\n|\r|\n", _decoded(raw, path))
    for index, line in enumerate(lines):
        lines[index] = _STRING_OR_COMMENT.sub(lambda match: "" if match[1] else match[0], line)
        if _NOT_UTF8.search(lines[index]):
            raise InputError(
                f"{path}, line {index + 1}: has characters in an unknown code page outside a "
                "comment; save the file as UTF-8"
            )
        if _ESCAPED_PATH.search(lines[index]):
            raise InputError(_explained(path, lines, f"bad escape (at line {index + 1}, column 1)"))
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(path, lines, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: nests too deeply or holds too long a number to be a scenario"
        ) from None


def _decoded(raw: bytes, path: Path) -> str:
    """Decode a scenario file's bytes as UTF-8, UTF-16 or UTF-32, whichever they are.

    Bytes that are not valid in a UTF-8 file become surrogates, since comments may hold any.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw:  # UTF-16 without a mark: ASCII leaves every other byte 0
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding) if encoding else raw.decode("utf-8-sig", "surrogateescape")
    except UnicodeError:
        raise InputError(f"{path}: is not a text file; give a TOML scenario") from None


def _explained(path: Path, lines: list[str], message: str) -> str:
    """Turn the TOML parser's error `message` into one for the user, which quotes the faulty line
    and says how to mend it."""
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    number = int(place[1]) if place and place[1] else len("\n".join(lines).rstrip().split("\n"))
    line = lines[number - 1].strip()
    cause = message[: place.start()] if place else message
    if "overwrite" in cause or "twice" in cause:
        cause = "this is set twice; keep one"
    else:
        fallback = f"{cause[0].lower()}{cause[1:]}; correct this line to valid TOML"
        cause = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), fallback)
    shown = "".join(character if character.isprintable() else "?" for character in line[:120])
    return f"{path}, line {number}: `{shown}`: {cause}"


def parse_key(key: str) -> tuple[str, ...]:
    """Split a dotted key, such as `a.b` or `a."b.c"`, into its parts."""
    parts = re.findall(r""""([^"]*)"|'([^']*)'|([^.]+)""", key.strip())
    return tuple(quoted or single or bare.strip() for quoted, single, bare in parts)


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split a KEY=VALUE argument of --set into its key and its value. The value is read as TOML if
    it is that, and else as plain text or a list of such."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, as in --set link.snr_db=6")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        value = value.strip()
        if value.startswith("[") and value.endswith("]"):  # the shell has eaten the quotes
            return key.strip(), [
                parse_assignment(f"_={item}")[1] for item in value[1:-1].split(",")
            ]
        return key.strip(), value
