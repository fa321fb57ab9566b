"""The schemes that a scenario can name, by their `kind`."""

from airpool.mac.analog.scheme import AnalogSettings
from airpool.mac.digital.scheme import DigitalSettings
from airpool.mac.scheme import SchemeSettings

SCHEMES: dict[str, type[SchemeSettings]] = {
    "analog": AnalogSettings,
    "analog-paper": AnalogSettings,
    "digital": DigitalSettings,
    "digital-paper": DigitalSettings,
}
