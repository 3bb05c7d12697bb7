"""Noise cancellation and SAM beamforming for MEG and EEG, inside MNE-Python."""

import lazy_loader

from . import accessor

__version__ = "0.1.0"

# The names are listed in __init__.pyi and load at first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

accessor.register()
