"""What an interruption costs a codebook, and starting one from another bundle. No PyTorch."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import pino_antenna
from pino_cli.main import main
from pino_core.antenna.antenna_file import reference_antenna, save_antenna
from pino_core.antenna.switch import Switch
from pino_core.channels.fading import rayleigh_channels, rayleigh_scene
from pino_core.codebook.entries import Entries, ResponseSpace
from pino_core.io.bundle import CODEBOOK, add_to_bundle, create_bundle, load_bundle
from pino_core.io.codebook_file import load_codebook
from pino_core.io.model import load_model
from pino_core.physics.objective import Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_trainer.training.codebook import train_codebook
from tests import oracle

ANTENNA = oracle.random_antenna(2, 14)


class Counting:
    """Workers that count the channels that they solve, and call `then` after each task."""

    num_threads = 1

    def __init__(self, then=lambda solved: None):
        self.solved, self.then = 0, then

    def map(self, function, shared, tasks):
        for task in tasks:
            self.solved += task.size
            yield function(shared, task)
            self.then(self.solved)


def train(folder, workers, **more):
    bundle = create_bundle(folder, ANTENNA, Objective())
    return train_codebook(bundle, num_channels=512, seed=1, workers=workers, **more)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return train(tmp_path_factory.mktemp("whole"), Counting())


def test_an_interruption_inside_a_round_repeats_no_channel(whole, tmp_path):
    def interrupt(solved):
        if solved == 400:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, Counting(interrupt))
    rest = Counting()
    assert train(tmp_path, rest).hashes == whole.hashes
    assert rest.solved == 112
    assert {path.name for path in tmp_path.iterdir()} == {"manifest.json", *whole.hashes}


def test_a_crash_loses_only_what_was_not_yet_saved(whole, tmp_path, caplog):
    def copy(solved):
        if solved == 400:
            shutil.copytree(tmp_path / "running", tmp_path / "crashed")

    train(tmp_path / "running", Counting(copy), checkpoint_interval_s=0)
    (saved,) = (tmp_path / "crashed").glob(".training/codebook/*/1-3.npz")
    saved.write_bytes(saved.read_bytes()[:-20])
    rest = Counting()
    assert train(tmp_path / "crashed", rest).hashes == whole.hashes
    assert rest.solved == 112 + 8
    assert "is damaged" in caplog.text


def test_an_interruption_while_grouping_repeats_no_solve(whole, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    train_codebook(
        create_bundle(tmp_path, ANTENNA, Objective()), num_channels=256, seed=1, workers=Counting()
    )
    with monkeypatch.context() as patch:
        patch.setattr("pino_core.codebook.grouping.best_responses", interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path, Counting())
    monkeypatch.setattr(ResponseSpace, "responses", None)
    rest = Counting()
    assert train(tmp_path, rest).hashes == whole.hashes
    assert rest.solved == 0


@pytest.mark.parametrize(("num_switches", "most_channels"), [(83, 200), (399, 2)])
def test_a_large_antennas_tasks_are_few_channels(num_switches, most_channels, tmp_path):
    create_bundle(tmp_path, oracle.random_antenna(0, num_switches), Objective())
    packed = np.full((1, (num_switches + 7) // 8), 255, np.uint8)
    entries = Entries(packed, np.array([1]), np.arange(num_switches)[None])
    bundle = add_to_bundle(tmp_path, CODEBOOK, entries.to_bytes(), {"num_channels": 500_000})

    class Looking:
        def map(self, function, shared, tasks):
            assert max(task.size for task in tasks) <= most_channels
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_codebook(bundle, num_channels=600_000, seed=0, workers=Looking())


def test_a_board_started_from_the_built_in_bundle_beats_one_started_from_nothing(tmp_path):
    rng = np.random.default_rng(0)
    switch = Switch(on_ohm=rng.normal(1.5, 0.2, 39) + 4.5j, off_ohm=-1j * rng.normal(1300, 90, 39))
    save_antenna(replace(reference_antenna().at(2.42e9), switch=switch), tmp_path / "a.npz")
    flags = ["--antenna", "a.npz", "--objective", "realized", "--codebook-channels", "10"]
    without_torch = "import sys; sys.modules['torch'] = None; import pino_cli.__main__"
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            without_torch,
            "train",
            "--out",
            "b",
            "--start-from",
            "builtin",
            *flags,
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "entries from another codebook and 10 channels" in done.stdout, done.stderr
    started = load_model(bundle=tmp_path / "b")
    fresh = create_bundle(tmp_path / "c", started.bundle.antenna, started.bundle.objective)
    train_codebook(fresh, num_channels=10, seed=0, workers=Counting())

    def mean_gain(model):
        search = Search(model.network, load_codebook(model), max_moves=20)
        channels = rayleigh_channels(np.random.default_rng(1), 60, 72)
        return np.mean([search.solve(Problem(model.network, g), rng).gain for g in channels])

    assert mean_gain(started) > 1.1 * mean_gain(load_model(bundle=tmp_path / "c"))


def test_starting_again_from_the_same_bundle_resumes(whole, tmp_path, capsys):
    command = ["train", "--out", str(tmp_path), "--start-from", str(whole.path)]
    assert main([*command, "--codebook-channels", "256"]) == 0
    first = load_bundle(tmp_path)
    assert first.settings[CODEBOOK]["started_from"] == whole.hashes[CODEBOOK]
    assert main([*command, "--codebook-channels", "256"]) == 0
    assert load_bundle(tmp_path).hashes == first.hashes
    assert main([*command, "--codebook-channels", "300"]) == 0
    assert "another codebook and 300 channels" in capsys.readouterr().out


def test_a_bundle_that_cannot_be_started_from_is_refused_by_name(whole, tmp_path, capsys):
    save_antenna(oracle.random_antenna(0, 9), tmp_path / "a.npz")
    empty = create_bundle(tmp_path / "empty", ANTENNA, Objective())
    for source, flags, cause in (
        (whole.path, ["--antenna", str(tmp_path / "a.npz")], "14 switches, and this one has 9"),
        (whole.path, ["--objective", "realized"], "normalized objective, not realized"),
        (empty.path, [], "has no codebook"),
        (tmp_path / "none", [], "no bundle at"),
    ):
        assert (
            main(["train", "--out", str(tmp_path / "b"), "--start-from", str(source), *flags]) == 2
        )
        assert cause in capsys.readouterr().err
        assert not (tmp_path / "b").exists()
    own = train_codebook(empty, num_channels=10, seed=0, workers=Counting())
    assert main(["train", "--out", str(own.path), "--start-from", str(whole.path)]) == 2
    assert "already has a codebook" in capsys.readouterr().err
    assert load_bundle(own.path).hashes == own.hashes


def test_only_a_wideband_antenna_is_trained_on_scenes_and_they_help(tmp_path):
    wide = oracle.dispersive(1, oracle.BAND_HZ, 14)

    def codebook(antenna, name, **more):
        given = {"only": "codebook", "codebook_channels": 1500, "show_progress": False, **more}
        pino_antenna.train(antenna, tmp_path / name, objective="realized", **given)
        return load_codebook(load_model(bundle=tmp_path / name))

    assert not len(codebook(wide.at(2.4e9), "narrow").scenes.packed)
    without, trained = codebook(wide, "none", codebook_scenes=0), codebook(wide, "wide")
    network, rng = Network(wide, Objective("realized")), np.random.default_rng(0)
    at_hz = np.linspace(*wide.band_hz[[0, -1]], 9)
    scenes = [rayleigh_scene(rng, 4, subcarrier_hz=at_hz, num_interferers=1) for _ in range(60)]
    before, after = (
        np.mean([search.solve(Problem(network, scene), rng).rate for scene in scenes])
        for search in (Search(network, each, max_moves=0) for each in (without, trained))
    )
    assert (len(without.scenes.packed), after > 1.01 * before) == (0, True)
