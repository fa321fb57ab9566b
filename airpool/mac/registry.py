"""The schemes that a scenario can name by their `kind`. Importing a scheme registers it."""

from airpool.mac.analog.scheme import Analog, AnalogPaper
from airpool.mac.analog.settings import AnalogSettings
from airpool.mac.digital.scheme import Digital, DigitalPaper
from airpool.mac.digital.settings import DigitalSettings
from airpool.mac.energy.scheme import Energy
from airpool.mac.scheme import SCHEMES, Scheme

__all__ = ["BUILT_IN", "SCHEMES"]

# The built-in schemes, grouped by the class that defines their scenario keys.
BUILT_IN: dict[type[Scheme], tuple[type[Scheme], ...]] = {
    AnalogSettings: (Analog, AnalogPaper),
    Energy: (Energy,),
    DigitalSettings: (Digital, DigitalPaper),
}
