"""Files as people save them give the clean file's numbers, or a message that names the cause."""

import contextlib
import io
import math
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from nssbench.errors import UsageError
from nssbench.scoring.submissions.reading import limits, text
from nssbench.scoring.submissions.submission import read_submission

NAMES = ["x0", "x1"]
JOINT = ["mu", "w[0,0]", "w[0,1]", "w[1,0]", "w[1,1]"]
RNG = np.random.default_rng(0)
SAMPLES = RNG.normal(0, 10, (12, 2))
LOG_WEIGHTS = RNG.normal(-1, 1, 12)
WIDE = RNG.normal(size=(12, 5))


def rows(values=SAMPLES, delimiter=",", form="{!r}"):
    return "".join(delimiter.join(map(form.format, row)) + "\n" for row in values.tolist())


def frame(values=SAMPLES, names=NAMES):
    return pd.DataFrame(values, columns=names)


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "draws.dat"
        with path.open("wb") as file:
            if isinstance(content, dict):
                np.savez_compressed(file, **content)
            elif isinstance(content, np.ndarray):
                np.save(file, content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return read_submission(path, names, options)

    return read


GERMAN = rows(delimiter=";").replace(".", ",")
SWAPPED = rows(SAMPLES[:, ::-1])
SECOND = "# x1,x0\n" + rows(SAMPLES[9:, ::-1])
SAME_AS_CLEAN = {
    "no header": rows(),
    "header": "x0,x1\n" + rows(),
    "decimal commas": GERMAN,
    "decimal commas and a header": "x0;x1\n" + GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": rows(form='"{!r}"').replace(".", ","),
    "semicolons": rows(delimiter=";"),
    "tabs": rows(delimiter="\t"),
    "aligned": rows(delimiter=" ", form="{:30.18e}"),
    "comma and space": rows(delimiter=", "),
    "trailing delimiter": ("x0,x1\n" + rows()).replace("\n", ",\n"),
    "BOM and CRLF": ("x1,x0\n" + SWAPPED).replace("\n", "\r\n").encode("utf-8-sig"),
    "BOM and no header": rows().encode("utf-8-sig"),
    "UTF-16": ("x0\tx1\n" + rows(delimiter="\t")).encode("utf-16"),
    "Windows title": ("Stichproben für März\n" + GERMAN).encode("cp1252"),
    "Windows dash": rows().replace("-", "–").encode("cp1252"),
    "UTF-32": ("x0,x1\n" + rows()).encode("utf-32"),
    "comma and tab": rows(delimiter=",\t"),
    "Fortran": rows(delimiter=" ", form="{:.18e}").replace("e", "D"),
    "text with other delimiters": frame().assign(model="a;b|c d").to_csv(),
    "R, other names": '"v1" "v2"\n'
    + "".join(f'"r{i}" {a!r} {b!r}\n' for i, (a, b) in enumerate(SAMPLES.tolist())),
    "title": "Draws of my flow, v1.2, run 3\n\nx1,x0\n" + SWAPPED,
    "title as Excel pads it": "My draws,\n,\n" + rows(),
    "title and no header": "My draws\n" + rows(),
    "sep line": "sep=;\n" + GERMAN,
    "units": "x0,x1\nm,s\n" + rows(),
    "comments": "# made by flow.py\nx1,x0\n# adapted\n" + SWAPPED + "# 3.5 seconds\n",
    "a comment as wide as the table": "# seed 0\n" + rows(delimiter=" "),
    "savetxt header": "# x1,x0\n" + rows(SAMPLES[:, ::-1], " "),
    "labelled comment header": "# columns: x1, x0\n" + SWAPPED,
    "blank rows": "\n" + rows().replace("\n", "\n\n,\n  \n"),
    "typographic minus": rows().replace("-", "−"),
    "typographic minus among text": frame().assign(model="my flow").to_csv().replace("-", "−"),
    "times of day": frame().assign(saved="2024-01-31 12:30:45.123").to_csv(),
    "joined files": "x0,x1\n" + rows(SAMPLES[:6]) + "\ufeffx0,x1\n" + rows(SAMPLES[6:]),
    "savetxt files joined, in two orders": "# x0 x1\n" + rows(SAMPLES[:9], " ") + SECOND.replace(",", " "),
    "joined in two orders": "x0,x1\n" + rows(SAMPLES[:9]) + SECOND[2:],
    "joined, in two styles": "x0,x1\n" + rows(SAMPLES[:9]) + SECOND.upper().replace("#", "# columns:"),
    "joined, with other names": "# a b\n" + rows(SAMPLES[:9]) + SECOND.replace("x1,x0", "b a"),
    "joined, with an index": frame()[:3].to_csv() + frame()[3:][NAMES[::-1]].to_csv(),
    "joined, unnamed": pd.DataFrame(SAMPLES)[:3].to_csv() + pd.DataFrame(SAMPLES)[3:][[1, 0]].to_csv(),
    "joined, with comments as wide": "# seed 0\n" + rows(SAMPLES[:9]) + "# seed 1\n" + rows(SAMPLES[9:]),
    "unended": rows()[:-1],
    "pandas index": frame().to_csv(),
    "pandas index, no header": frame().to_csv(header=False),
    "pandas, unnamed": pd.DataFrame(SAMPLES).to_csv(),
    "pandas, unnamed, no index": pd.DataFrame(SAMPLES).to_csv(index=False),
    "pandas, saved twice": pd.read_csv(io.StringIO(frame().to_csv()), float_precision="round_trip").to_csv(),
    "pandas, shuffled index": frame().set_axis(RNG.permutation(12)).to_csv(header=False),
    "pandas, German": frame().to_csv(sep=";", decimal=","),
    "R": '"x1" "x0"\n' + "".join(f'"{i + 1}" {b!r} {a!r}\n' for i, (a, b) in enumerate(SAMPLES.tolist())),
    "case and order": " X_1 , X_0\n" + SWAPPED,
    "counted from 1": "x1,x2\n" + rows(),
    "counted from 1, swapped": "dim2,dim1\n" + SWAPPED,
    "text and bookkeeping": frame().assign(model="flow #1, final", chain=0, draw=range(12)).to_csv(),
    "npy": SAMPLES,
    "big-endian Fortran npy": np.asfortranarray(SAMPLES.astype(">f8")),
    "one chain": SAMPLES[None],
    "structured npy": frame()[["x1", "x0"]].to_records(index=False).view(np.ndarray),
    "npz": {"samples": SAMPLES},
    "npz, unnamed": {"arr_0": SAMPLES},
    "npz with names": {"samples": SAMPLES[:, ::-1], "names": ["x1", "x0"]},
    "npz by column": {"x1": SAMPLES[:, 1], "x0": SAMPLES[:, 0]},
}


@pytest.mark.parametrize("case", SAME_AS_CLEAN)
def test_gives_the_clean_numbers(read, case):
    submission = read(SAME_AS_CLEAN[case])
    assert_array_equal(submission.samples, SAMPLES)
    assert not submission.warnings and not submission.per_sample


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    arrays(float, (9, 3), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.permutations(["x0", "x1", "log_q"]),
    st.booleans(),
)
def test_reads_back_what_pandas_writes(tmp_path_factory, values, dialect, order, index):
    path = tmp_path_factory.mktemp("pandas") / "draws.csv"
    table = frame(values, [*NAMES, "log_q"])[order]
    table.to_csv(path, sep=dialect[0], decimal=dialect[1], index=index, index_label="index")
    submission = read_submission(path, NAMES, {})
    assert_array_equal(np.column_stack([submission.samples, submission.per_sample["log_q"]]), values)


@pytest.mark.parametrize("form", ["{:.18e}", "{:.6f}", "{:+.3E}", "{!r}"])
def test_a_file_that_is_cut_in_its_last_number_is_refused_or_barely_changed(read, form):
    values = np.vstack([np.random.default_rng(1).normal(size=(200, 2)), [[0.5, math.pi / 1000]]])
    whole = rows(values, " ", form)[:-1]
    assert_allclose(read(whole).samples, values, atol=1e-3)
    for lost in range(1, len(whole.rpartition(" ")[2])):
        if form == "{!r}" and lost < 9:
            with contextlib.suppress(UsageError):
                assert_allclose(read(whole[:-lost]).samples, values, rtol=1e-7)
        else:
            with pytest.raises(UsageError, match=r"[Ll]ine 201"):
                read(whole[:-lost])


@pytest.mark.parametrize("form", ["{!r}", "{:g}", "{:.4f}", "{:.0f}", "{:.5e}"])
def test_whole_files_with_no_last_line_end_are_read(read, form):
    rng = np.random.default_rng(2)
    for scale in 10.0 ** rng.integers(-6, 7, 40):
        content = rows(rng.normal(0, scale, (30, 2)), " ", form)
        assert_array_equal(read(content[:-1]).samples, np.loadtxt(io.StringIO(content)))


def test_one_column_with_decimal_commas(read):
    for header in ("", "x0\n", "sample\n"):
        assert_array_equal(
            read(header + rows(SAMPLES[:, :1]).replace(".", ","), ["x0"]).samples, SAMPLES[:, :1]
        )


def test_named_parts(read):
    table = frame(WIDE, JOINT).iloc[:, ::-1]
    for content in (
        table.rename(columns=str.upper).to_csv(),
        "# " + ",".join(JOINT[::-1]) + "\n" + rows(WIDE[:, ::-1]),
        {"w": WIDE[:, 1:].reshape(12, 2, 2), "mu": WIDE[:, 0]},
    ):
        assert_array_equal(read(content, JOINT).samples, WIDE)
    assert_array_equal(read_submission(table, JOINT, {}).samples, WIDE)


def test_a_parameter_keeps_its_name_against_ours(read):
    submission = read("weight,a\n" + SWAPPED, ["a", "weight"])
    assert_array_equal(submission.samples, SAMPLES)
    assert not submission.per_sample
    assert_array_equal(read("A,a\n" + SWAPPED, ["a", "A"]).samples, SAMPLES)


def test_guesses_and_unused_columns_are_told(read):
    assert "'x', 'y' were taken, in that order" in read("x,y\n" + rows()).warnings[0]
    assert "'log_prob'" in read(frame().assign(log_prob=LOG_WEIGHTS).to_csv()).warnings[0]
    assert "'iw'" in read({"samples": SAMPLES, "iw": LOG_WEIGHTS}).warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_names_with_accents_are_matched_in_any_encoding(read, encoding):
    for table in ("µ,größe\n" + SWAPPED, "Maße\nµ;größe\n" + SWAPPED.replace(",", ";") * 200):
        submission = read(table.encode(encoding), ["größe", "µ"])
        assert_array_equal(submission.samples[:12], SAMPLES)
        assert not submission.warnings


def test_names_in_symbols_are_matched(read):
    assert_array_equal(read("Ω_m,σ₈\n" + SWAPPED, ["σ₈", "Ω_m"]).samples, SAMPLES)


def test_a_header_is_never_dropped_in_silence(read):
    names, numbers = ["slope", "offset", "noise"], WIDE[:, :3].tolist()
    r_table = '"offset" "slope" "sigma"\n' + "".join(
        f'"{i}" {a} {b} {c}\n' for i, (a, b, c) in enumerate(numbers)
    )
    with pytest.raises(UsageError, match="in another order"):
        read(r_table, names)
    assert_array_equal(
        read(r_table, names, columns=["skip", "offset", "slope", "noise"]).samples, WIDE[:, [1, 0, 2]]
    )
    assert [warning.code for warning in read("a,b,c\n" + rows()).warnings] == ["header_as_title"]


def test_arrays_that_are_counted_from_one(read):
    table = frame(WIDE, ["mu", "w.1.1", "w.1.2", "w.2.1", "w.2.2"]).iloc[:, [1, 3, 0, 2, 4]]
    submission = read(table.assign(lp__=0.5, energy__=1.5).to_csv(), JOINT)
    assert_array_equal(submission.samples, WIDE)
    assert not submission.warnings
    assert_array_equal(read(table.drop(columns="mu").to_csv(), ["a", "b", "c", "d"]).samples, WIDE[:, 1:])


def test_burn_in_is_left_out(read):
    submission = read({"samples": SAMPLES, "log_weights": LOG_WEIGHTS}, burn_in=0.25)
    assert_array_equal(submission.samples, SAMPLES[3:])
    assert_array_equal(submission.per_sample["log_weights"], LOG_WEIGHTS[3:])


def test_weights_in_every_form(read, tmp_path):
    weights = np.exp(LOG_WEIGHTS) / np.exp(LOG_WEIGHTS).sum()
    pd.Series(np.log(weights)).to_csv(tmp_path / "weights.csv")
    for submission in (
        read(frame().assign(**{"Log Weight": np.log(weights)}).to_csv()),
        read(frame().assign(weight=weights).to_csv()),
        read(rows(np.column_stack([np.log(weights), SAMPLES])), columns=["log_weights", "samples"]),
        read({"samples": SAMPLES, "log_w": np.log(weights)[:, None]}),
        read({"samples": SAMPLES, "weights": np.log(weights)}, weights="log"),
        read({"samples": SAMPLES, "log_weights": weights}, weights="linear"),
        read(SAMPLES, log_weights=tmp_path / "weights.csv"),
    ):
        assert_array_equal(submission.samples, SAMPLES)
        assert_allclose(submission.per_sample["log_weights"], np.log(weights))


def test_options_override_the_facts_in_a_file(read):
    stored = {"samples": SAMPLES, "method": "my\nflow", "log_z": -1.5, "density_evals": 1e6, "seed": 3}
    facts = read(stored, seed=4).facts
    assert (facts.method, facts.log_z, facts.likelihood_evals, facts.seed) == ("my flow", -1.5, 10**6, 4)
    assert facts.gradient_evals is None and facts.sampling_seconds is None


WITH_NAN = np.insert(SAMPLES, 3, np.nan, axis=0)
SETTLED_BY_AN_OPTION = {
    "transposed": (SAMPLES.T, "transpose=true", {"transpose": True}),
    "transposed CSV": (rows(SAMPLES.T), "transpose=true", {"transpose": True}),
    "transposed frame": (pd.DataFrame(SAMPLES.T).to_csv(), "transpose=true", {"transpose": True}),
    "chains": (SAMPLES.reshape(3, 4, 2), "pool=true", {"pool": True}),
    "NaN": (WITH_NAN, "sample 4.*nan=drop", {"nan": "drop"}),
    "empty cell": (frame(WITH_NAN).to_csv(), "nan=drop", {"nan": "drop"}),
    "empty first row": (
        frame(np.roll(WITH_NAN, -3, 0)[[0, *range(10, 13), *range(1, 10)]]).to_csv(),
        "nan=drop",
        {"nan": "drop"},
    ),
    "spreadsheet error": ("#N/A,1.5\n" + rows(), "nan=drop", {"nan": "drop"}),
    "two arrays": ({"a": SAMPLES, "b": WIDE}, "key=NAME", {"key": "a"}),
    "extra column": (np.column_stack([SAMPLES, LOG_WEIGHTS]), "columns=", {"columns": ["samples", "skip"]}),
    "half-named": ("x1,y\n" + SWAPPED, "another order.*columns=", {"columns": ["x1", "x0"]}),
    "negative weights": ({"samples": SAMPLES, "weights": LOG_WEIGHTS}, "weights=log", {"weights": "log"}),
    "positive weights": ({"samples": SAMPLES, "weights": LOG_WEIGHTS + 9}, "weights=log", {"weights": "log"}),
    "logs that sum to 1": (
        {"samples": SAMPLES, "log_weights": np.arange(12) / 66},
        "weights=linear",
        {"weights": "linear"},
    ),
}


@pytest.mark.parametrize("case", SETTLED_BY_AN_OPTION)
def test_an_ambiguity_names_the_option_that_settles_it(read, case):
    content, message, options = SETTLED_BY_AN_OPTION[case]
    with pytest.raises(UsageError, match=message):
        read(content)
    assert_array_equal(read(content, **options).samples, SAMPLES)


def test_a_square_array_needs_its_orientation(read):
    with pytest.raises(UsageError, match="transpose=false"):
        read(SAMPLES[:2])
    assert_array_equal(read(SAMPLES[:2], transpose=False).samples, SAMPLES[:2])


def saved(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


def huge_header():
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**11, 2)})
    return file.getvalue()


REFUSED = {
    "too few columns": (SAMPLES[:, :1], "dimension 2"),
    "an index is no coordinate": (frame().x0.to_csv(header=False), "dimension 2"),
    "one more parameter": (frame(WIDE[:, :3], ["x0", "x1", "x2"]).to_csv(), "dimension 2"),
    "a name twice": ("x0,X0\n" + rows(), "Two columns"),
    "a header too long": ("x1,x0,log_q\n" + rows(), "Line 1 names 3 columns"),
    "a header too short": ("x1,x0\n" + rows(WIDE[:, :3]), "Line 1 names 2 columns"),
    "a commented header too long": ("# x1 x0 log_q\n" + rows(), "Line 1 names 3 columns"),
    "a point among decimal commas": (GERMAN + "2.530;1,5\n", "Line 13 has '2.530'"),
    "an open quotation": ("x0,x1\n" + rows() + '1.5,"2.5\n' + rows(), "quotation"),
    "text among numbers": ("# a\n" + rows() + "1.5,oops\n", "Line 14 has 'oops'"),
    "text in the first row": ("1.5,oops\n" + rows(), "Line 1 has 'oops'"),
    "text in the first row, among text": (
        "x0,x1,model\nabout 2,1.5,flow\n" + rows().replace("\n", ",flow\n"),
        "Line 2",
    ),
    "brackets in the first row": ("x0,x1\n(1.5),(2.5)\n" + rows(), r"Line 2 has '\(1.5\)'"),
    "tensors": (frame().assign(log_q="tensor(1.5)").to_csv(), r"'tensor\(1.5\)'"),
    "thousands": ("1,5;-2.530,84\n" * 9 + "1,5;2,5\n", "'-2.530,84'"),
    "a row cut short": (rows() + "1.5", "Line 13 has 1 cell"),
    "a row too long": (rows() + "1.5,2.5,3.5\n", "Line 13 has 3 cell"),
    "joined to other columns": ("# x0 x1\n" + rows() + "# x1 log_q\n" + rows(), "Line 14 is a header"),
    "joined below no header": (rows() + SECOND, "Line 13 is a header"),
    "joined to a wider file": (
        frame()[:3].to_csv(index=False) + frame().assign(log_q=0.5).to_csv(index=False),
        "Line 5 is a header",
    ),
    "empty": ("", "empty"),
    "header alone": ("x0,x1\n", "no rows"),
    "no samples": (SAMPLES[:0], "0 usable"),
    "one sample": (SAMPLES[:1], "1 usable"),
    "binary": (b"\1\0\2" * 9, "neither text nor"),
    "complex": (SAMPLES + 1j, "not real numbers"),
    "npy cut short": (saved(SAMPLES)[:-9], "cut short"),
    "npz cut short": (zipped("samples.npy", saved(SAMPLES))[:-9], "cut short"),
    "torch.save": (zipped("data.pkl", b""), "torch.save"),
    "huge npy": (huge_header(), "too large"),
    "huge npz": (zipped("samples.npy", huge_header()), "too large"),
    "weights of another length": ({"samples": SAMPLES, "log_weights": LOG_WEIGHTS[1:]}, "11 values for 12"),
    "several seeds": (frame().assign(seed=np.arange(12) % 2).to_csv(), "one file for each seed"),
    "a negative time": ({"samples": SAMPLES, "sampling_seconds": -1}, "sampling_seconds"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_is_refused_in_one_line(read, case):
    content, message = REFUSED[case]
    with pytest.raises(UsageError, match=message) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


def test_nothing_is_unpickled(read, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    trap = np.array([Trap()], object)
    for content in (pickle.dumps(Trap()), trap, {"samples": SAMPLES, "config": trap}):
        with pytest.raises(UsageError, match="pickle"):
            read(content)
    assert not (tmp_path / "ran").exists()


def test_a_table_of_many_blocks(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 500)
    assert_array_equal(read("x1,x0\n" + SWAPPED * 20).samples, np.tile(SAMPLES, (20, 1)))
    with pytest.raises(UsageError, match="Line 241 has 'oops'"):
        read(rows() * 20 + "1.5,oops")


def test_a_table_past_the_limit_is_refused_from_its_start(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 20_000)
    monkeypatch.setattr(limits, "MAX_VALUES", 10_000)
    with pytest.raises(UsageError, match="too large"):
        read(rows() * 100 + "this is never reached\n" + rows() * 900)
