"""The schemes and transforms that a scenario can name by `kind`. Importing one registers it."""

from airpool.mac.analog.scheme import Analog, AnalogPaper
from airpool.mac.analog.settings import AnalogSettings
from airpool.mac.coding.linear import Pca, Predict
from airpool.mac.coding.transform import TRANSFORMS, NoTransform
from airpool.mac.digital.scheme import Digital, DigitalPaper
from airpool.mac.digital.settings import DigitalSettings
from airpool.mac.energy.scheme import Energy
from airpool.mac.scheme import SCHEMES, Scheme
from airpool.mac.vote import Vote

__all__ = ["BUILT_IN", "BUILT_IN_TRANSFORMS", "SCHEMES", "TRANSFORMS"]

# The built-in schemes, grouped by the class that defines their scenario keys.
BUILT_IN: dict[type[Scheme], tuple[type[Scheme], ...]] = {
    AnalogSettings: (Analog, AnalogPaper),
    Energy: (Energy,),
    DigitalSettings: (Digital, DigitalPaper),
    Vote: (Vote,),
}
BUILT_IN_TRANSFORMS = (Pca, Predict, NoTransform)
