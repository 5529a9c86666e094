"""Whether this machine has an NVIDIA GPU, told without loading any library."""

import contextlib
from pathlib import Path

ROOT = Path("/")

# A container that was started without the GPU still sees the host's /sys.
_SIGNS = (
    "etc/nv_tegra_release",
    "sys/module/nvgpu",  # an Orin's driver
    "dev/nvgpu",
    "dev/nvidia[0-9]*",
    "proc/driver/nvidia/gpus/*",
)
_NVIDIA_PCI_VENDOR = "0x10de"
_DISPLAY_PCI_CLASS = "0x03"


def has_gpu() -> bool:
    """True even if its driver is missing, or this user or container may not use it."""
    for sign in _SIGNS:
        with contextlib.suppress(OSError):
            if any(ROOT.glob(sign)):
                return True
    for device in ROOT.glob("sys/bus/pci/devices/*"):
        with contextlib.suppress(OSError):
            is_nvidias = (device / "vendor").read_text().startswith(_NVIDIA_PCI_VENDOR)
            if is_nvidias and (device / "class").read_text().startswith(_DISPLAY_PCI_CLASS):
                return True
    return False
