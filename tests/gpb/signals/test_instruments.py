"""Files laid out as instruments and loggers write them. Each holds the same tone, which must be found unaided."""

import json

import numpy as np
import pytest
import soundfile

from gpb.analysis import Request, analyze_file
from gpb.signals.spacing import Piece, spacing_of
from protocol.errors import GpbError
from tests.support.rig import gpb

RATE_HZ, TONE_HZ, ROWS = 2000, 123.45, np.arange(1500)
RANDOM = np.random.default_rng(1)
VOLTS = np.sin(2 * np.pi * TONE_HZ * ROWS / RATE_HZ) + 0.003 * RANDOM.standard_normal(len(ROWS))
EVEN_S = ROWS / RATE_HZ
BURSTS_S = (ROWS // 12 * 12 + ROWS % 12 / 20 + np.repeat(RANDOM.exponential(0.5, 125), 12)) / RATE_HZ
JITTERY_S = np.maximum.accumulate(ROWS + RANDOM.exponential(0.3, len(ROWS)) + 9 * (ROWS == 700)) / RATE_HZ


def table(head, row, times_s=EVEN_S, beside=(), without=()):
    lines = [
        row.format(i=i, lap=i % 256, s=s, ms=1e3 * s, us=round(1e6 * s), v=v, other=np.cos(0.9 * i), unix=1.7e9 + s)
        for i, (s, v) in enumerate(zip(times_s.tolist(), VOLTS.tolist(), strict=True))
        if i not in without
    ]
    for place, text in enumerate(beside):
        lines[place] = text + lines[place].removeprefix(",,")
    return head + "\n".join(lines) + "\n"


SETTINGS = ["Record Length,1500,Points", "Sample Interval,5e-4,s", ",,", "Source,CH1,", "Yzero,0.0,", "Note,TDS 2024,"]
FILES = {
    "camel case": table("timeMs,accelX\n", "{ms:.1f},{v:.4f}"),
    "picoseconds": table("Time (ps);U (mV)\n", "{us}000000;{v:.4f}"),
    "micros": table("micros,a0\n", "{us},{v:.4f}"),
    "commented header": table("# made by a script\n# time [ms]  signal [V]\n", "{ms:.6e} {v:.6e}"),
    "unix microseconds": table("", "1700000000{us:06d},{v:.4f}"),
    "unix seconds": table("ts,v\n", "{unix:.4f},{v:.4f}"),
    "settings beside": table("", ",,,{s:.6f},{v:.4f},", beside=SETTINGS),
    "settings beside a header": table(
        "Record Length,Analog:1500,,Source,CH1\nSample Interval,CH1:0.0005,,Second,Volt\n",
        ",,,{s:.6f},{v:.4f}",
        beside=["Vertical Units,CH1:V,", "Vertical Scale,CH1:1.00,", "Horizontal Units,us,"],
    ),
    "settings above": table(
        "Record Length,Analog:1500\nSample Rate,1e9\nHorizontal Scale, 0.05\nSecond,Volt\n", "{s:.6f},{v:.4f}"
    ),
    "a setting just above": table("Model,DPO2024\nRecord Length,1500\nTIME,CH1\n", "{s:.4e},{v:.4f}"),
    "increment": table("X,CH1,Start,Increment,\nSequence,Volt,-0.3,5.000000e-04\n", "{i},{v:.2e},"),
    "increment, no index": table("X,CH1,Start,Increment,\nSequence,Volt,-0.3,5.000000e-04\n", ",{v:.2e},"),
    "increment, one column": table("CH1,Start,Increment,\nVolt,-0.3,5.000000e-04\n", "{v:.2e},"),
    "delta x": table(
        "Channels\t2\t\nSamples\t1500\t1500\nX0\t0\t0\n"
        "Delta_X\t0.000500\t0.000500\n"
        "***End_of_Header***\t\t\nX_Value\ta\tb\tComment\n",
        "\t{v:.6f}\t{other:.6f}",
    ).replace(".", ","),
    "rate in a sentence": table(
        "take.txt   1 channel (mono)\nSample Rate: 2000 Hz. Sample values on linear scale.\n"
        "DC offset: 0.00002 linear, -94.4 dB.\n\n",
        "{v:.5f}",
    ),
    "rate with a prefix": table("# sampling rate (kHz) = 2\nv\n", "{v:.5f}"),
    "wrapping counter": table("%Sample Rate = 2000.0 Hz\n", "{lap}, 0.0, {v:.4f}, {other:.4f}"),
    "three figures": table("x-axis,1\nsecond,Volt\n", "{s:+.2E},{v:+.2E}", EVEN_S - 0.3),
    "coarser than the step": table("t,v\n", "{s:.2f},{v:.4f}"),
    "bursts": table("t,v\n", "{s:.5f},{v:.4f}", BURSTS_S),
    "jitter and a stall": table("t,v\n", "{s:.6f},{v:.4f}", JITTERY_S),
}


@pytest.fixture
def analyze(capsys, tmp_path):
    def run(content, rate_hz=None, channel=None, near_hz=None):
        if isinstance(content, str):
            (tmp_path / "a.csv").write_text(content)
        analyze_file(
            Request(
                tmp_path / "a.csv" if isinstance(content, str) else content,
                near_hz,
                True,
                True,
                None,
                rate_hz,
                None,
                channel,
            )
        )
        out, notes = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()], notes

    return run


def assert_finds(estimates, true_hz, within_hz):
    assert {estimate["quality"] for estimate in estimates} == {"ok"}
    for estimate in estimates:
        assert abs(estimate["frequency_hz"] - true_hz) < min(4 * estimate["frequency_sigma_hz"], within_hz)


@pytest.mark.parametrize("name", FILES)
def test_the_tone_is_found_with_no_options(analyze, name):
    assert_finds(analyze(FILES[name])[0], TONE_HZ, 0.01)


@pytest.mark.parametrize(
    ("name", "unit_s"),
    [
        ("Time of day (s)", 1),
        ("seconds_of_day", 1),
        ("msOfDay", 1e-3),
        ("Day time [ms]", 1e-3),
        ("Seconds past the hour", 1),
        ("Time (ms since start of day)", 1e-3),
        ("Time (s since 1970-01-01)", 1),
        ("Time (milli-seconds)", 1e-3),
        ("Zeit (Millisekunden)", 1e-3),
        ("minute of day", 60),
        ("Time (days)", 86_400),
    ],
)
def test_the_unit_of_time_is_not_what_it_counts_from(analyze, name, unit_s):
    assert_finds(analyze(table(f"{name},v\n", "{s},{v}", (3600 + EVEN_S) / unit_s))[0], TONE_HZ, 0.01)


@pytest.mark.parametrize("name", ["day_time_s", "Time (ticks)", "Time (0.1 s)", "time_100us", "Time (min s)"])
def test_an_unclear_unit_is_refused_unless_the_rate_is_given(analyze, name):
    text = table(f"{name},v\n", "{ms},{v}")
    with pytest.raises(GpbError, match=r"the unit of .* is not clear"):
        analyze(text)
    assert_finds(analyze(text, RATE_HZ)[0], TONE_HZ, 0.01)


MICROS = np.rint(ROWS * 208.33)
COUNTERS = {
    "2 bits": ("", ROWS % 4),
    "8 bits, with steps over half of them": ("", MICROS % 256),
    "16 bits": ("", MICROS % 65536),
    "16 bits, signed": ("ticks,v\n", MICROS % 65536 - 32768),
    "32 bits, once": ("", (MICROS - 99_999) % 2**32),
    "counting down": ("", -MICROS % 2**24),
    "slower than the rows": ("", ROWS // 5 % 256),
    "named, with jitter": ("micros,v\n", (MICROS + 4 * RANDOM.integers(5, size=len(ROWS))) % 65536),
    "named as time": ("time_us,v\n", (MICROS - 99_999) % 2**32),
    "through midnight": ("Seconds of day,v\n", (EVEN_S - 0.3) % 86_400),
}


def beside(head, column):
    return head + "".join(f"{first:.12g},{v:.4f}\n" for first, v in zip(column, VOLTS, strict=True))


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_that_wraps_is_not_the_signal(analyze, name):
    assert_finds(analyze(beside(*COUNTERS[name]), RATE_HZ)[0], TONE_HZ, 0.01)


def test_what_could_be_a_counter_or_a_sawtooth_must_be_chosen(analyze):
    text = beside("a,b\n", EVEN_S * 31.7 % 1)
    with pytest.raises(GpbError, match="column 1 could be a counter"):
        analyze(text, RATE_HZ)
    assert analyze(text, RATE_HZ, "a")[0][-1]["frequency_hz"] == pytest.approx(31.7, abs=0.05)
    assert_finds(analyze(text, RATE_HZ, "b")[0], TONE_HZ, 0.01)


@pytest.mark.parametrize(
    ("head", "channel"),
    [
        ("t,CH1,CH2\ns,V,V\n", "ch2"),
        ("Time (s),Channel 1 (V),Channel 2 (V)\n", "Channel 2"),
        ("t,a,b [mV]\n", "b [mV]"),
    ],
)
def test_a_channel_by_its_name_with_or_without_its_unit(analyze, head, channel):
    assert_finds(analyze(table(head, "{s},{other},{v}"), channel=channel)[0], TONE_HZ, 0.01)


def test_a_guessed_unit_is_said_and_rate_overrides_the_times(analyze):
    text = table("time,v\n", "{ms},{v}")
    assert "assuming that it is in seconds; --rate overrides" in analyze(text)[1]
    assert_finds(analyze(text, RATE_HZ)[0], TONE_HZ, 0.01)
    estimates, notes = analyze(table("t,v\n", "{s},{v}", np.cumsum(RANDOM.uniform(0, 1, len(ROWS)))), RATE_HZ)
    assert_finds(estimates, TONE_HZ, 0.01)
    assert "--rate overrides the time column" in notes


@pytest.mark.parametrize(
    ("text", "rate_hz", "cause"),
    [
        (table("t,v\n", "{s},{v}", without=[1]), None, "line 3: time steps by 0.001"),
        (table("t,v\n", "{s},{v}", without=[1498]), RATE_HZ, "line 1500: time steps by 0.001"),
        (table("t,v\n", "{s:.3f},{v}", without=[800]), None, "rows must be evenly spaced"),
        (table("t,v\n", "{s},{v}", without=range(5, 1500, 9)), None, "steps vary"),
        (table("", "{lap},{v}", without=[255 + 256]), RATE_HZ, "line 512: the count goes from 254 to 0"),
        (table("n,v\n", "{i},{v}", without=[40]), RATE_HZ, "line 42: the count goes from 39 to 41"),
        ("".join(f"{t},{np.sin(t / 9)}\n" for t in np.cumsum(np.tile([0.2, 0.5, 2.1], 300))), None, "steps vary"),
    ],
    ids=range(7),
)
def test_missing_rows_and_varying_steps_are_refused_by_name(analyze, text, rate_hz, cause):
    with pytest.raises(GpbError, match=cause):
        analyze(text, rate_hz)


@pytest.mark.parametrize("burst", [5, 20, 46, 61, 100])
def test_long_bursts_are_no_gap_but_a_lost_one_is(burst):
    rows = np.arange(30_000)
    late = np.repeat(np.random.default_rng(burst).exponential(1, len(rows)), burst)[: len(rows)]
    times_s = np.maximum.accumulate(rows // burst * burst + rows % burst / 30 + late) / 860

    def spacing(times_s):
        return spacing_of([Piece(list(range(len(times_s))), times_s, np.sin(0.3 * np.arange(len(times_s))))])

    assert spacing(times_s).rate == 860
    with pytest.raises(GpbError, match=r"evenly spaced|steps vary"):
        spacing(np.delete(times_s, 100 * burst + np.arange(2 * burst)))


@pytest.mark.slow
def test_iq_has_a_sign(analyze, tmp_path):
    noise = RANDOM.standard_normal(2 * len(ROWS)).view(complex) / 100
    turn = np.exp(2j * np.pi * TONE_HZ * EVEN_S)
    np.save(path := tmp_path / "iq.npy", (turn.conj() + 0.3 * turn + noise).astype(np.complex64))
    assert_finds(analyze(path, RATE_HZ)[0], -TONE_HZ, 0.01)
    assert_finds(analyze(path, RATE_HZ, near_hz=120)[0], TONE_HZ, 0.03)
    assert "-123.4" in gpb("analyze", path, "--rate", RATE_HZ, "--near", -120, "--report", tmp_path / "a.html").stdout


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_a_wav_whose_size_was_never_filled_in(analyze, tmp_path, subtype):
    soundfile.write(path := tmp_path / "a.wav", np.stack([VOLTS / 2, 0 * VOLTS], axis=1), RATE_HZ, subtype)
    whole, data = analyze(path)[0], bytearray(path.read_bytes())
    data[4:8] = (data.index(b"data")).to_bytes(4, "little")
    data[data.index(b"data") + 4 : data.index(b"data") + 8] = bytes(4)
    path.write_bytes(data)
    assert analyze(path)[0] == whole


@pytest.mark.slow
def test_a_fast_signals_times_and_a_reason_can_be_read(tmp_path):
    np.save(tmp_path / "a.npy", (2 * VOLTS).clip(-1, 1))
    lines = gpb(
        "analyze", tmp_path / "a.npy", "--rate", 1e9, env={"COLUMNS": "60", "FORCE_COLOR": "1"}
    ).stdout.splitlines()
    assert "7.5e-07" in lines[2]
    assert lines[-1] == "snapshot_fit is provisional: the signal is clipped"


def test_stamps_of_three_figures_that_lean_outward_give_the_true_rate():
    true_s = np.arange(-1000, 1000) * 25e-6
    stamps_s = np.array([float(f"{time_s * (1 + 1e-9):.2e}") for time_s in true_s])
    assert spacing_of([Piece(list(range(2000)), stamps_s, np.sin(600 * true_s))]).rate == pytest.approx(40_000, abs=1)
