"""Warnings of keys that a channel model ignores. They are no error, as a sweep may cover models."""

from collections.abc import Iterable

from airpool.phy.channel.array import ServerSettings
from airpool.phy.channel.settings import SIONNA_MODELS, ChannelSettings
from airpool.support.settings import Settings

ARRAY_KEYS = ("spacing_wavelengths", "directions_deg", "correlation")


def changed(settings: Settings, keys: Iterable[str]) -> list[str]:
    """Return those of `keys` whose values in `settings` differ from their defaults."""
    fields = type(settings).model_fields
    return [key for key in keys if getattr(settings, key) != fields[key].default]


def idle_keys(channel: ChannelSettings, server: ServerSettings) -> list[str]:
    """Return a warning for each [channel] or [server] key that is set but the model ignores."""
    own = ["delay_spread_ns"] if channel.model == "umi" else ["cell_radius_m", "line_of_sight"]
    of_array: Iterable[str] = ARRAY_KEYS if channel.model == "file" else ()
    if channel.model in SIONNA_MODELS:
        own, of_array = [*own, "k_factor_db"], ["correlation"]
    else:
        own.append("bank_size")
    keys = [f"channel.{key}" for key in changed(channel, own)]
    keys += [f"server.{key}" for key in changed(server, of_array)]
    return [f'{key} has no effect with channel.model = "{channel.model}".' for key in keys]
