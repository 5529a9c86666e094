"""What arrives at the antenna: fading channels, paths and scenes."""
