import io
import zipfile

import numpy as np
import pytest

from protocol.errors import GpbError
from protocol.packets import encode
from protocol.recording import load_recording, save_recording
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.checks import simulated

CONTRACT_KEYS = [
    "sample_rate_hz",
    "window",
    "frame_start",
    "frame_bin",
    "frame_value",
    "snapshot_start",
    "snapshot_counts",
]


@pytest.fixture
def path(tmp_path):
    save_recording(simulated("flight", hours=0.05)[1], tmp_path / "run.npz")
    return tmp_path / "run.npz"


def rewrite(path, keep=None, **changes):
    with np.load(path) as saved:
        arrays = {key: saved[key] for key in keep or saved}
    np.savez(path, **arrays | changes)


def test_a_path_may_be_a_string(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    save_recording(recording := load_recording(path.name), "x.npz")
    assert list(map(encode, load_recording("x.npz").frames)) == list(map(encode, recording.frames))


def test_only_a_change_of_window_needs_the_second_format(path):
    assert np.load(path)["format_version"] == 1
    scenario = scenario_from({"readout": {"window_changes": [{"at_hours": 0.02, "window": "none"}]}})
    made = Simulator(scenario, 0).recording(1, 0.05)
    save_recording(made, path)
    loaded = load_recording(path)
    assert np.load(path)["format_version"] == 2
    assert {frame.window for frame in loaded.frames} == {"hann", "none"}
    assert list(map(encode, loaded.frames)) == list(map(encode, made.frames))


def test_round_trip(path):
    made, loaded = simulated("flight", hours=0.05)[1], load_recording(path)
    assert list(map(encode, [*loaded.frames, *loaded.snapshots])) == list(map(encode, [*made.frames, *made.snapshots]))
    assert loaded.ephemerides[0].model_dump().items() <= made.ephemerides[0].model_dump().items()


def test_a_recording_states_no_spin_frequency(path):
    with np.load(path) as saved:
        assert not [key for key in saved if saved[key].dtype == float and np.any(abs(saved[key] - 79.387) < 0.1)]


def test_the_least_that_another_program_may_write(path):
    ephemeris = {
        "polhode_frequency_hz": 3e-4,
        "polhode_phase_cycles": 0,
        "polhode_q2": 0.3,
        "polhode_gamma_min_rad": 0.1,
    }
    rewrite(path, CONTRACT_KEYS, snapshot_start=np.array([]), snapshot_counts=np.array([]), **ephemeris)
    loaded = load_recording(path)
    assert (len(loaded.frames), len(loaded.snapshots), loaded.gyro) == (18, 0, None)
    assert loaded.ephemerides[0].frequency_sigma_hz == 1e-8


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 3}, "format 3 is unknown"),
        ({"format_version": 2}, "frame_window"),
        ({"sample_rate_hz": 400.0}, "sampled at 2200"),
        ({"window": "blackman"}, "window is 'blackman'"),
        ({"frame_value": np.full((18, 19), np.nan, complex)}, "frame_value holds NaN"),
        ({"frame_bin": np.zeros((18, 19), int)}, "frame 0: frame bins"),
        ({"frame_start": np.arange(3)}, "frame_bin has shape"),
        ({"frame_start": -np.ones(18, int)}, "negative"),
        ({"window": np.array([print], object)}, "pickled"),
        ({"polhode_q2": 1.5}, "q2"),
        ({"keep": ["window"]}, "sample_rate_hz is missing"),
    ],
)
def test_a_bad_key_is_named(path, changes, cause):
    rewrite(path, **changes)
    with pytest.raises(GpbError, match=cause):
        load_recording(path)


@pytest.mark.parametrize("damage", [lambda data: data[:-200], lambda data: data[:9000] + b"x" * 9 + data[9009:]])
def test_a_damaged_file(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(GpbError, match="damaged"):
        load_recording(path)


def test_a_small_file_cannot_claim_a_huge_array(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<i2", "fortran_order": False, "shape": (10**9, 4096)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("snapshot_counts.npy", header.getvalue())
    with pytest.raises(GpbError, match="more than the file holds"):
        load_recording(path)


def test_an_oversized_file_is_refused_unread(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("snapshot_counts.npy", b"never read")
        archive.filelist[0].file_size = 2**31 - 2
    with pytest.raises(GpbError, match=r"limit is .* 1 GiB"):
        load_recording(path)
