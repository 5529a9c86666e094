"""Finding a GPU among made-up files, and what `pino doctor` then says."""

import os

import pytest

from pino_core.io.model import Model, load_model
from pino_core.physics.switched_network import Network
from pino_edge.pino import doctor
from pino_edge.pino.backends import base, gpu
from tests import oracle
from tests.fake_gpu import Gpu

PCI = "sys/bus/pci/devices/0000:01:00.0"


@pytest.fixture
def make_files(tmp_path, monkeypatch):
    monkeypatch.setattr(gpu, "ROOT", tmp_path)

    def make(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return make


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, False),
        ({"dev/nvidia0": ""}, True),
        ({"dev/nvidiactl": ""}, False),
        ({"etc/nv_tegra_release": ""}, True),
        ({"sys/module/nvgpu/uevent": ""}, True),
        ({f"{PCI}/vendor": "0x10de\n", f"{PCI}/class": "0x030200\n"}, True),
        ({f"{PCI}/vendor": "0x10de\n", f"{PCI}/class": "0x060400\n"}, False),  # a bridge
        ({f"{PCI}/vendor": "0x8086\n", f"{PCI}/class": "0x030000\n"}, False),
        ({f"{PCI}/class": "0x030000\n"}, False),
    ],
)
def test_a_gpu_is_told_from_files(make_files, files, expected):
    make_files(files)
    assert gpu.has_gpu() == expected


def test_doctor_names_the_group_of_a_closed_device(make_files, monkeypatch, tmp_path):
    def refuse():
        raise base.BackendError("no usable device")

    make_files({"dev/nvidia0": "", "dev/dri/renderD128": ""})
    monkeypatch.setattr(base, "require_cuda_driver", refuse)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr(doctor, "fallback_order", lambda _: ["tensorrt", "numba"])
    access = os.access  # root may open anything
    monkeypatch.setattr(
        os, "access", lambda at, *rest: "renderD" not in str(at) and access(at, *rest)
    )
    unused, closed = doctor.examine(Model(Network(oracle.random_antenna(0)))).warnings
    assert "no back end can use it" in unused
    assert "renderD128" in closed
    assert f"--group-add {(tmp_path / 'dev/dri/renderD128').stat().st_gid}" in closed


@pytest.mark.parametrize(("home", "is_warned"), [("service", False), ("someone", True)])
def test_doctor_says_when_its_engines_are_not_the_services(tmp_path, monkeypatch, home, is_warned):
    Gpu().install(monkeypatch)
    (tmp_path / "service").mkdir()
    monkeypatch.setattr(doctor, "SERVICE_HOME", tmp_path / "service")
    monkeypatch.setattr(doctor, "fallback_order", lambda _: ["tensorrt"])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home / ".cache"))
    warnings = doctor.examine(load_model()).warnings
    assert any("sudo -u pino" in each for each in warnings) == is_warned
