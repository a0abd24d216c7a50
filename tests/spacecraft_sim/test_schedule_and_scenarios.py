import tracemalloc

import numpy as np
import pytest

from protocol.errors import GpbError
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ
from protocol.packets import encode
from spacecraft_sim.scenario import built_in_names, load_scenario
from spacecraft_sim.simulator import Simulator, samples_in


def starts_s(kind, days, scenario="default", seed=0):
    simulator = Simulator(load_scenario(scenario), seed)
    count = simulator.count(kind, samples_in(24 * days))
    return np.array([simulator.start_sample(kind, index) for index in range(count)]) / SAMPLE_RATE_HZ


def test_frames_come_every_ten_seconds_while_the_guide_star_is_hidden():
    assert starts_s("frame", 3).tolist() == [t for t in range(0, 3 * DAY_S, 10) if t % 5850 < 2340]


@pytest.mark.parametrize("seed", range(10))
def test_any_day_has_six_whole_bursts_with_irregular_gaps(seed):
    times_s = starts_s("snapshot", 10, seed=seed)
    in_next_day = np.searchsorted(times_s, times_s + DAY_S) - np.arange(len(times_s))
    assert in_next_day[times_s < 9 * DAY_S].min() >= 7 * 90
    assert np.std(np.diff(times_s[::90])) > 1000


@pytest.mark.parametrize("kind", ["frame", "snapshot"])
def test_flight_has_long_gaps_but_a_whole_first_day(kind):
    times_s = starts_s(kind, 60, "flight")
    assert 24 < np.diff(times_s).max() / 3600 < 55
    assert np.array_equal(times_s[times_s < DAY_S - 2], starts_s(kind, 1))


@pytest.mark.parametrize("scenario", ["default", "flight", "eventful"])
def test_a_packet_does_not_depend_on_what_was_made_before(scenario):
    forward, backward, other = (Simulator(load_scenario(scenario), seed) for seed in (5, 5, 6))
    for simulator in (forward, backward, other):
        simulator.count("frame", samples_in(48))
    indices = range(0, 3500, 250)
    packets = [encode(forward.frame(2, index)) for index in indices]
    assert [encode(backward.frame(2, index)) for index in reversed(indices)] == packets[::-1]
    assert not np.allclose(other.frame(2, 0).values, forward.frame(2, 0).values, rtol=0.01)


def test_the_default_is_the_papers_gyroscopes_with_a_wrong_ephemeris():
    simulator = Simulator(load_scenario(), 9)
    frequencies_hz = [simulator.true_frequency_hz(gyro, "coherent", 0) for gyro in (1, 2, 3, 4)]
    assert frequencies_hz == pytest.approx([79.38746144, 61.81765160, 82.09121932, 64.85036174], abs=1e-13, rel=0)
    assert frequencies_hz[2] - simulator.true_frequency_hz(3, "coherent", 1e6) == pytest.approx(0.3634e-3, rel=1e-9)
    assert simulator.ephemeris(1, 0).frequency_hz - 320e-6 == pytest.approx(1e-8, rel=1e-6)


def test_each_scenario_and_seed_is_its_own_run():
    runs = [load_scenario(name).run_id(seed) for name in built_in_names() for seed in (0, 1)]
    assert len(set(runs)) == len(runs) == 14


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_scenario_as_people_save_it(tmp_path, encoding, newline):
    path = tmp_path / "mine.toml"
    path.write_bytes("# 12° wide\n\n[[gyro]]\nnumber = 2\ngamma_min_deg = 12\n".replace("\n", newline).encode(encoding))
    if encoding.startswith("utf-8"):
        (gyro,) = load_scenario(path).gyro
        assert (gyro.gamma_min_deg, gyro.frequency_hz) == (12, 61.8176516)
    else:
        with pytest.raises(GpbError, match="save it as UTF-8"):
            load_scenario(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[readout]\nnoise = 1", "readout.noise: no such setting"),
        ("[readout]\nnoise_v = 0,001", "line 2.*decimal point"),
        ("[readout]\nnoise_v = nan", "readout.noise_v: .*finite"),
        ("[faults]\nloss = 5", "faults.loss: .*0.9"),
        ("[[gyro]]\nnumber = 5", r"gyro\[1\].number"),
        ("[[gyro]]\nnumber = 1\n[[gyro]]\nnumber = 1", "same number"),
        ("[[gyro]]\nnumber = 1\nq2 = 0.8\ngamma_min_deg = 50", "at most 0.9"),
        ("[readout]\nwindow = “none”", "line 2.*quotation marks"),
        ("format = 2", "format"),
        ("", "empty"),
    ],
)
def test_a_bad_scenario_is_explained(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(GpbError, match=cause):
        load_scenario(tmp_path / "bad.toml")


COSTLY = {
    "a dotted key": ("# A title\na" + ".a" * 4000 + " = 1", "line 2: .* more than 2 dotted parts"),
    "a key with no value": ("a" + ".1" * 4000, "dotted parts"),
    "quoted parts": ("a" + """ . "#\\"" . '#\\'""" * 2000 + " = 1", "dotted parts"),
    "a header": ("[a" + ".a" * 4000 + "]", "dotted parts"),
    "an array's header": ("[[a" + ".a" * 4000 + "]]", "dotted parts"),
    "an inline table": ("x = {a" + ".a" * 4000 + " = 1}", "dotted parts"),
    "after long strings": ('x = {y = """\n#"""", ' + "z = '''\n#'''', a" + ".a" * 4000 + " = 1}", "line 3: .*dotted"),
    "nested arrays": ("x = " + "[" * 40_000, "nested too deeply"),
    "nested tables": ("x = " + "{a = " * 40_000, "nested too deeply"),
    "an integer": ("format = " + "1" * 5000, "longer than 200 characters"),
    "a hexadecimal integer": ("format = 0x" + "f" * 5000, "longer than 200 characters"),
    "a name": ('"' + "a " * 5000 + '" = 1', "longer than 200 characters"),
    "many bad entries": ("event = [" + "{}," * 20_000 + "]", r"event\[1\].kind"),
}


@pytest.mark.parametrize(("text", "cause"), COSTLY.values(), ids=COSTLY)
def test_a_costly_scenario_is_refused_in_little_memory(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    tracemalloc.start()
    try:
        with pytest.raises(GpbError, match=cause):
            load_scenario(tmp_path / "bad.toml")
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 10e6


def test_the_limits_spare_comments_and_dotted_settings(tmp_path):
    comment = f"""# It's "v1.2.3" {"-." * 200} {"-" * 300}"""
    (tmp_path / "a.toml").write_text(f"""{comment}\n"readout" . 'window' = "none" {comment}\nfaults.loss=0.5\n""")
    assert load_scenario(tmp_path / "a.toml").settings() == {"readout": {"window": "none"}, "faults": {"loss": 0.5}}
