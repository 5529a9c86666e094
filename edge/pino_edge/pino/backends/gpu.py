"""Whether this machine has an NVIDIA GPU, and this user may open it, told from files alone."""

import contextlib
import os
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
_DEVICES = ("dev/nvidia[0-9]*", "dev/nvmap", "dev/nvgpu/*/ctrl", "dev/dri/renderD*")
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


def closed_devices() -> list[Path]:
    """The GPU's device files that this user may not read."""
    found = (path for pattern in _DEVICES for path in sorted(ROOT.glob(pattern)))
    return [path for path in found if not os.access(path, os.R_OK)]
