"""Checking, before a run, that each scheme can make use of the source's features."""

from airpool.inference.feature_ranges import are_constant
from airpool.inference.sources import Source
from airpool.mac.analog.settings import AnalogSettings
from airpool.mac.digital.settings import DigitalSettings
from airpool.mac.scheme import Scheme, transform_of
from airpool.simulation.scenario.schema import Point
from airpool.support.errors import InputError
from airpool.support.plugins import is_built_in

_HARMFUL_OFFSET = 10.0  # times the features' range
_UNKNOWN = "it may not centre them"
_ENOUGH_LEVELS = 64  # of a quantiser, within the features' range


def check_features(point: Point, source: Source) -> list[str]:
    """Refuse an offset that would swamp a scheme, and return the warnings for the schemes."""
    return _offset(point, source) + _silent_senders(point, source)


def _offset(point: Point, source: Source) -> list[str]:
    """Warn of, or refuse, each scheme that is harmed by a large offset common to all features."""
    if (offset := source.offset) is None:
        return []
    warnings = []
    for name, scheme in point.schemes.items():
        if not (cause := _measures_from_zero(scheme, point.pooling, offset.ratio)):
            continue
        text = f"{name}: {offset.description}, and {cause}, so the offset"
        if offset.ratio > _HARMFUL_OFFSET and cause != _UNKNOWN:
            raise InputError(f"scheme {text} would swamp their variation. {offset.remedy}")
        warnings.append(f"{text} can raise its error many times. {offset.remedy}")
    return warnings


def _measures_from_zero(scheme: Scheme, pooling: str, offset_ratio: float) -> str | None:
    """Say why an offset harms the scheme, if it does. Analog symbols are centred."""
    if is_built_in(type(scheme)) and (scheme.returns_scores or transform_of(scheme)):
        return None if is_built_in(type(transform_of(scheme) or scheme)) else _UNKNOWN
    if isinstance(scheme, AnalogSettings):
        return "the powers f^α find a maximum only by ratios" if pooling == "max" else None
    if isinstance(scheme, DigitalSettings):
        is_fine = 2**scheme.bits >= _ENOUGH_LEVELS * offset_ratio
        return None if is_fine else "its quantiser's range starts at zero"
    return "its symbols are not centred" if scheme.kind == "energy" else _UNKNOWN


def _silent_senders(point: Point, source: Source) -> list[str]:
    """Warn of each scheme whose fixed senders have nothing to send."""
    sensors = len(source.calibration.sensors)
    fixed = {name: scheme._fixed_senders(sensors) for name, scheme in point.schemes.items()}
    return [
        f"{name}: the features of its {len(senders)} senders are constant in the calibration "
        "objects, so nothing is sent, and the server returns the calibration's means. Choose more "
        "senders, or give a calibration in which they vary."
        for name, senders in fixed.items()
        if senders is not None
        and len(senders) < sensors
        and are_constant(source.calibration, senders)
    ]
