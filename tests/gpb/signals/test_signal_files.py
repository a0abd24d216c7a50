import json
import tracemalloc

import numpy as np
import pytest
import soundfile

from gpb.analysis import Request, analyze_file
from protocol.errors import GpbError

TIME_S = np.arange(3000) / 400
SAMPLES = (0.5 * np.sin(2 * np.pi * 50.013 * TIME_S) + 0.002 * np.random.default_rng(0).standard_normal(3000)).round(5)
ROWS = [(f"{t:.4f}", f"{v:.5f}") for t, v in zip(TIME_S, SAMPLES, strict=True)]


@pytest.fixture
def analyze(capsys):
    def run(path, rate_hz=None, channel=None, stretch=None):
        analyze_file(Request(path, None, False, True, None, rate_hz, stretch, channel))
        return [json.loads(line)["frequency_hz"] for line in capsys.readouterr().out.splitlines()]

    return run


@pytest.fixture
def clean(analyze, tmp_path):
    np.save(tmp_path / "clean.npy", SAMPLES)
    result = analyze(tmp_path / "clean.npy", 400)
    assert result == pytest.approx([50.013] * 3, abs=5e-4)
    return result


def table(pattern, head="", comma=False):
    lines = [pattern.format(t=t, v=v, i=i, ms=f"{2.5 * i:g}", e=f"{float(v):.5E}") for i, (t, v) in enumerate(ROWS)]
    return head + "\n".join(line.replace(".", ",") if comma else line for line in lines) + "\n"


WITH_TIMES = {
    "plain": table("{t},{v}", "time,volts\n"),
    "no header": table("{t},{v}"),
    "semicolons and commas": table("{t};{v}", "Zeit (s);Spannung\n", comma=True),
    "quoted commas": table('"{t}";"{v}"', comma=True).replace(";", ","),
    "title and blank lines": table("{t},{v}\n", "Bench run 7, Monday\nRate,400\n\ntime,volts\n") + ",\n\n",
    "excel's sep line": table("{t};{v};", "sep=;\nt;v;\n"),
    "milliseconds": table("{ms}\t{e}", "time\tCH1\n(ms)\t(V)\n"),
    "spaces": table("  {t}   {v}", "# t v\n"),
    "pandas index": table("{i},{t},{v}", ",t,v\n"),
    "time last, and text": table("ok,{v},{t}", "state,v,time_s\n"),
    "time stamps": "when,v\n" + "".join(f"2024-05-01T12:00:0{t}Z,{v}\n" for t, v in ROWS),
}
WITHOUT_TIMES = {
    "one column": table("{v}"),
    "one column of commas": table("{v}", "Spannung\n", comma=True),
    "row numbers": table("{i},{v}", "sample,v\n"),
    "full-width digits": table("{v}").replace("0", "０").replace(".", "．"),
    "unicode minus": table("{v}").replace("-", "−"),
}


@pytest.mark.parametrize("name", WITH_TIMES | WITHOUT_TIMES)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_csv_as_people_save_it(analyze, clean, tmp_path, name, encoding, newline):
    path = tmp_path / "signal.csv"
    path.write_text((WITH_TIMES | WITHOUT_TIMES)[name], encoding=encoding, newline=newline)
    assert analyze(path, None if name in WITH_TIMES else 400) == clean


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("{v}"), "give --rate"),
        (table("{i},{v}"), "give --rate"),
        (WITH_TIMES["plain"].replace(",".join(ROWS[1500]) + "\n", ""), "line 1502: time steps by 0.005"),
        (
            WITH_TIMES["plain"].replace(",".join(ROWS[2500]), ROWS[2500][0] + ",oops"),
            "line 2502: 'oops' is not a number",
        ),
        (WITH_TIMES["plain"] + "7.5,1,2\n", "line 3002 has 3 values"),
        ("".join(f"{k % 7 + 1},{k % 5 + 1}\n" for k in range(99)), "two columns or one number"),
        ("", "empty"),
        (WITH_TIMES["plain"].replace("0.0000,", "#DIV/0!,", 1), "line 2: '#DIV/0!"),
        (WITH_TIMES["plain"].replace("0.0025,", ",", 1), "line 3: the time is missing"),
        (table("{t}", "time\n"), "only times"),
        ("Dear reader,\nno numbers here.\n", "no table of numbers"),
    ],
    ids=range(11),
)
def test_a_bad_csv_is_explained(analyze, tmp_path, text, cause):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(GpbError, match=cause):
        analyze(tmp_path / "bad.csv")


def test_rounded_times_still_give_the_exact_rate(analyze, tmp_path):
    rows = "".join(f"{k / 2200:.4f},{np.sin(2 * np.pi * 79.387 * k / 2200):.6f}\n" for k in range(9000))
    (tmp_path / "rounded.csv").write_text(rows)
    assert analyze(tmp_path / "rounded.csv") == analyze(tmp_path / "rounded.csv", 2200)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW"])
def test_wav_formats_and_channels(analyze, clean, tmp_path, subtype):
    path = tmp_path / "stereo.wav"
    soundfile.write(path, np.stack([0 * SAMPLES, SAMPLES], axis=1), 400, subtype)
    assert analyze(path, channel="2") == pytest.approx(clean, abs=1e-3)
    with pytest.raises(GpbError, match="silence"):
        analyze(path, stretch=1024)
    with pytest.raises(GpbError, match="no channel '3'"):
        analyze(path, channel="3")


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axis", [0, 1])
def test_npy_in_any_layout(analyze, clean, tmp_path, order, axis):
    np.save(tmp_path / "three.npy", np.array(np.stack([TIME_S, SAMPLES, TIME_S], axis=axis), ">f8", order=order))
    assert analyze(tmp_path / "three.npy", 400, "2") == clean


@pytest.mark.parametrize("suffix", [".wav", ".npy", ".csv"])
@pytest.mark.slow
def test_memory_does_not_grow_with_length(analyze, tmp_path, suffix):
    peaks = []
    for length in (200_000, 450_000):
        path, samples = tmp_path / f"{length}{suffix}", 0.5 * np.sin(0.3 * np.arange(length))
        writers = {
            ".wav": lambda p, s: soundfile.write(p, s, 400),
            ".npy": np.save,
            ".csv": lambda p, s: np.savetxt(p, s, "%.5f"),
        }
        writers[suffix](path, samples)
        tracemalloc.start()
        analyze(path, 400, stretch=4096)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 500_000  # the extra samples are 2 MB
