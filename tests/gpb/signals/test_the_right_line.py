"""Nothing is `ok` but the tone that was meant."""

import struct

import numpy as np
import pytest
import soundfile

import gpb
from gpb.analysis import Request, analyze_file
from tests.support.rig import strict_json

RATE_HZ = 4000


def times_s(seconds):
    return np.arange(round(seconds * RATE_HZ)) / RATE_HZ


def sine(frequency_hz, t):
    return np.sin(2 * np.pi * frequency_hz * t + 1)


def noise(t, size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(len(t))


def assert_only(frequency_hz, tracks):
    found = [getattr(tracks, stage) for stage in ("interpolation", "phase_difference", "snapshot_fit")]
    assert found[2].ok.any()
    for track in found:
        assert (np.abs(track.frequency_hz - frequency_hz) < 0.02 * abs(frequency_hz)).all()
        assert (np.abs(track.frequency_hz - frequency_hz) < 5 * track.frequency_sigma_hz)[track.ok].all()


STEPS = {
    "sharp": lambda x, at: x > at,
    "smooth": lambda x, at: np.tanh((x - at) / 0.03),
    "settling": lambda x, at: -np.expm1(-np.maximum(x - at, 0) / 0.05),
    "stairs": lambda x, at: 1.0 * (x > at / 2) + (x > at / 2 + 0.4),
    "pulse": lambda x, at: np.abs(x - at) < 0.15,
}


@pytest.mark.parametrize("shape", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize(("seconds", "at"), [(1, 0.5), (2, 0.3), (2, 0.47), (2, 0.62)])
@pytest.mark.slow
def test_a_level_step_is_no_tone_and_hides_none(shape, seconds, at):
    t = times_s(seconds)
    level = shape(t / seconds, at) + noise(t, 0.003)
    with pytest.raises(gpb.GpbError, match="no tone"):
        gpb.track_tone(level, RATE_HZ)
    assert_only(119.9, gpb.track_tone(level + 0.02 * sine(119.9, t), RATE_HZ))


@pytest.mark.parametrize("near_hz", [None, 50])
@pytest.mark.parametrize(("seconds", "at", "size"), [(0.7, 0.5, 3), (1.3, 0.4, -40), (3, 0.7, 9)])
def test_hum_beside_a_step_is_not_lost_to_a_weaker_line(seconds, at, size, near_hz):
    t = times_s(seconds)
    samples = size * (t > at * seconds) + 0.03 * sine(50.1, t) + 0.015 * sine(1234, t) + noise(t, 0.005)
    assert_only(50.1, gpb.track_tone(samples, RATE_HZ, near_hz=near_hz))
    with pytest.raises(gpb.GpbError, match="no tone near 60"):
        gpb.track_tone(samples, RATE_HZ, near_hz=60)


@pytest.mark.parametrize(("seconds", "struck_s", "overtone_hz"), [(6, 0, 1604), (12, 1.3, 265), (50, 37, 712)])
def test_a_struck_tone_is_followed_while_it_rings_and_no_other_line_after(seconds, struck_s, overtone_hz):
    t = times_s(seconds)
    since_s = np.maximum(t - struck_s, 0)
    ringing = sine(256.4, t) * np.exp(-since_s / 0.7) + 3 * sine(overtone_hz, t) * np.exp(-since_s / 0.06)
    faint = 0.002 * (sine(50, t) + sine(249, t))
    assert_only(256.4, gpb.track_tone(ringing * (t >= struck_s) + faint + noise(t, 0.001), RATE_HZ))


@pytest.mark.parametrize("near_hz", [None, 400])
def test_a_track_does_not_go_on_with_a_line_that_takes_over(near_hz):
    t = times_s(20)
    tracks = gpb.track_tone(np.where(t < 13.1, sine(400, t), sine(410, t)) + noise(t, 0.01), RATE_HZ, near_hz=near_hz)
    assert np.abs(tracks.snapshot_fit.frequency_hz[tracks.snapshot_fit.ok] - 400).max() < 0.1
    assert "only another line" in " ".join(tracks.notes)


@pytest.mark.parametrize("sweep_hz_per_s", [2, 10])
def test_a_sweep_is_one_line_through_a_gap_and_past_a_faint_one(sweep_hz_per_s):
    t = times_s(40)
    samples = sine(400 + sweep_hz_per_s * t / 2, t) + 0.003 * sine(430, t) + noise(t, 0.003)
    samples[(t > 20) & (t < 21)] = np.nan
    track = gpb.track_tone(samples, RATE_HZ).snapshot_fit
    assert (track.time_s[0] < 1, track.time_s[-1] > 39) == (True, True)
    assert np.abs(track.frequency_hz - 400 - sweep_hz_per_s * track.time_s).max() < 0.1


@pytest.mark.parametrize("seconds", [3])
@pytest.mark.parametrize("cycles", [0, 0.1, -0.7, 1.4, 2.5, -3.6, 9])
def test_an_iq_carrier_near_zero_is_measured_or_named_and_its_sideband_is_not_passed_off(seconds, cycles):
    t = times_s(seconds)
    carrier = np.exp(2j * np.pi * cycles * t / seconds + 1j)
    samples = carrier * (1 + 0.2 * np.exp(2j * np.pi * 37 * t)) + noise(t, 0.01) + 1j * noise(t, 0.01, 1)
    if not cycles:
        assert "taken for the receiver's offset" in gpb.track_tone(samples, RATE_HZ).notes[0]
    elif abs(cycles) < 2:
        with pytest.raises(gpb.GpbError, match="too near 0 Hz"):
            gpb.track_tone(samples, RATE_HZ)
        assert_only(37 + cycles / seconds, gpb.track_tone(samples, RATE_HZ, near_hz=37))
    else:
        assert_only(cycles / seconds, gpb.track_tone(samples, RATE_HZ))


def analysed_hz(path, capsys, **options):
    usual = dict.fromkeys(("near_hz", "report", "rate_hz", "stretch_samples", "channel"))
    analyze_file(Request(path, every=False, json=True, **usual | options))
    return strict_json(capsys.readouterr().out.splitlines()[-1])["frequency_hz"]


def test_iq_keeps_its_sign_in_every_format(tmp_path, capsys):
    t = times_s(1)
    pair = np.stack([np.cos(2 * np.pi * 731 * t), -np.sin(2 * np.pi * 731 * t)], axis=1) / 2 + noise(t, 0.01)[:, None]
    soundfile.write(tmp_path / "a.wav", pair, RATE_HZ)
    np.save(tmp_path / "a.npy", pair)
    np.save(tmp_path / "complex.npy", pair @ [1, 1j])
    np.savetxt(tmp_path / "a.csv", np.column_stack([t, pair]), delimiter=",", header="time,I,Q")
    for path in tmp_path.iterdir():
        assert analysed_hz(path, capsys, iq=True, rate_hz=RATE_HZ) == pytest.approx(-731, abs=0.01), path.name
    soundfile.write(tmp_path / "mono.wav", pair[:, 0], RATE_HZ)
    with pytest.raises(gpb.GpbError, match="--iq needs a second channel"):
        analysed_hz(tmp_path / "mono.wav", capsys, iq=True)


@pytest.mark.parametrize("place", [0, 1])
def test_iq_does_not_take_what_could_be_a_counter(tmp_path, capsys, place):
    t = times_s(0.5)
    columns = [np.cos(2 * np.pi * 731 * t), np.sin(2 * np.pi * 731 * t)]
    columns.insert(place, t % 0.064)
    np.savetxt(path := tmp_path / "a.csv", np.column_stack(columns), fmt="%.5f", delimiter=",")
    with pytest.raises(gpb.GpbError, match=f"column {place + 1} could be a counter"):
        analysed_hz(path, capsys, iq=True, rate_hz=RATE_HZ)


def test_a_wav_with_several_data_chunks_is_refused_by_name(tmp_path, capsys):
    soundfile.write(path := tmp_path / "a.wav", sine(440, times_s(0.5)) / 2, RATE_HZ)
    head, marker, samples = path.read_bytes().partition(b"data")
    body = head[8:] + 2 * (b"note" + struct.pack("<I", 3) + b"odd\0" + marker + samples)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    with pytest.raises(gpb.GpbError, match="several data chunks"):
        analysed_hz(path, capsys)


@pytest.mark.parametrize(
    "head",
    [
        '# Logger\n# {"a": {"label": ["x", "y", "z"], "column": ["n", "A1", "A2"], "sampling rate": 4000}}\n# End',
        '# {"columns": ["n", "A1", "A2"], "sample_rate_hz": 4000.0}',
        '# {\n#  "sampleRate": 4e3,\n#  "names": ["n", "A1", "A2"]\n# }\n# end of header',
    ],
)
def test_a_json_comment_gives_the_rate_and_the_names(tmp_path, capsys, head):
    t = times_s(0.5)
    rows = np.column_stack([np.arange(len(t)), sine(300, t) + noise(t, 0.01), sine(555, t) + noise(t, 0.01)])
    np.savetxt(path := tmp_path / "a.txt", rows, fmt="%.5g", delimiter="\t", header=head, comments="")
    assert analysed_hz(path, capsys, channel="A2") == pytest.approx(555, abs=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "cp1252", "mac_roman", "cp437"])
def test_microseconds_are_microseconds_in_every_encoding(tmp_path, capsys, encoding):
    t = times_s(0.5)
    rows = np.column_stack([1e6 * t, sine(300, t) + noise(t, 0.01)])
    options = {"delimiter": ";", "header": "Zeit (µs);Größe (V)", "comments": "", "encoding": encoding}
    np.savetxt(path := tmp_path / "a.csv", rows, fmt="%.4f", **options)
    assert analysed_hz(path, capsys) == pytest.approx(300, abs=0.01)
