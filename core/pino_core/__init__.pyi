from .antenna.multiport import Antenna, load_antenna, reference_antenna, save_antenna
from .antenna.switch import Switch
from .channels.fading import channel_track, channel_vector, doppler_correlation, rayleigh_channels
from .channels.pilots import Pilots
from .channels.scene import Scene
from .io.model import load_model
from .physics.coder import Pins
from .physics.problem import Problem
from .physics.result import Result
from .support.errors import BundleError, InputError

__all__ = [
    "Antenna",
    "BundleError",
    "InputError",
    "Pilots",
    "Pins",
    "Problem",
    "Result",
    "Scene",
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
