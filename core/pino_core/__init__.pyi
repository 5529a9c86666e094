from .antenna import Antenna, load_antenna, reference_antenna, save_antenna
from .channel import channel_track, channel_vector, doppler_correlation, rayleigh_channels
from .coder import Pins
from .errors import BundleError, InputError
from .model import load_model
from .pilots import Pilots
from .problem import Problem
from .result import Result
from .switch import Switch

__all__ = [
    "Antenna",
    "BundleError",
    "InputError",
    "Pilots",
    "Pins",
    "Problem",
    "Result",
    "Switch",
    "channel_track",
    "channel_vector",
    "doppler_correlation",
    "load_antenna",
    "load_model",
    "rayleigh_channels",
    "reference_antenna",
    "save_antenna",
]
