"""Files as people save them."""

import codecs
import io
import json
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import unitary_group

import hpcqc
from helpers.support import JOBS, distance, qudit_job
from hpcqc.job.readers.arrays import read_archive, read_square, read_vector
from hpcqc.job.readers.names import Stated
from hpcqc.runtime.errors import InputError
from hpcqc.studies.calibration.counts import read_counts
from hpcqc.studies.campaign.cases import Campaign
from hpcqc.studies.evaluation import read_coefficients

FILE = Path("numbers.txt")
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig"])
NEWLINES = st.sampled_from(["\n", "\r\n", "\r"])
COMPLEX = {
    "savetxt": lambda z: f"({z.real:.18e}{z.imag:+.18e}j)",
    "python": lambda z: repr(z),
    "MATLAB's writematrix": lambda z: f"{z.real:.17g}{z.imag:+.17g}i",
    "MATLAB's display": lambda z: f"{z.real:.17f} {'-' if z.imag < 0 else '+'} {abs(z.imag):.17f}i",
    "Julia": lambda z: f"{z.real!r} {'-' if z.imag < 0 else '+'} {abs(z.imag)!r}im",
    "capitals": lambda z: f"{z.real:.17E}{z.imag:+.17E}J",
}


@st.composite
def spellings(draw):
    """Draw a function that saves rows of written numbers in one of many ways."""
    separator = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   "]))
    newline = draw(NEWLINES)
    encoding = draw(ENCODINGS)
    decimal_comma = "," not in separator and draw(st.booleans())
    title = draw(st.sampled_from(["", "Gate for qudit 3, café run\n", "# 1 2 3\n", "% MATLAB\n", "values\n\n"]))
    gap = draw(st.sampled_from(["\n", "\n\n", "  # note, 5\n"]))
    ending = draw(st.sampled_from(["", "\n", "\n\n\n"]))

    def save(rows):
        body = gap.join(separator.join(row) for row in rows)
        if decimal_comma:
            body = body.replace(".", ",")
        FILE.write_text(title + body + ending, encoding=encoding, newline=newline)

    return save


@settings(max_examples=150)
@given(save=spellings(), style=st.sampled_from(list(COMPLEX)), size=st.integers(2, 5), seed=st.integers(0, 99))
def test_every_spelling_of_a_gate_or_state(save, style, size, seed):
    gate = unitary_group.rvs(size, random_state=seed)
    rows = [[COMPLEX[style](entry) for entry in row] for row in gate.tolist()]
    save(rows)
    assert distance(read_square(FILE, size), gate) < 1e-15
    for state in ([rows[0]], [[entry] for entry in rows[0]]):
        save(state)
        assert distance(read_vector(FILE, (size, size + 1)), gate[0]) < 1e-15


@settings(max_examples=80)
@given(save=spellings(), form=st.sampled_from(["{:.17e}", "{!r}", "{:.20f}"]), as_row=st.booleans())
def test_every_spelling_of_coefficients(save, form, as_row):
    values = np.append(np.random.default_rng(0).normal(size=11) / 100, 0.0)
    words = [form.format(value) for value in values.tolist()]
    save([words] if as_row else [[word] for word in words])
    assert distance(read_vector(FILE, (12,)), values) < 1e-15


@pytest.mark.parametrize(
    "text",
    [
        "[[0.+0.j 0.-1.j]\n [0.+1.j 0.+0.j]]",
        "array([[ 0.  +0.j  , -0.  -1.j  ],\n       [ 0.  +1.j  ,  0.  +0.j  ]])",
        "U = [0 -1i; 1i 0];",
        "ComplexF64[0.0 + 0.0im 0.0 - 1.0im; 0.0 + 1.0im 0.0 + 0.0im]",
        "2×2 Matrix{ComplexF64}:\n 0.0+0.0im  0.0-1.0im\n 0.0+1.0im  0.0+0.0im",
        "ans =\n\n   0.0000 + 0.0000i   0.0000 - 1.0000i\n   0.0000 + 1.0000i   0.0000 + 0.0000i",
        "0,-i\ni,0",
        "0 -1j\n1j 0",
        "[0.0 -1.0j; 1.0j 0.0]",
        "sep=;\nfirst;second\n0;-i\ni;0",
        "```text\nGate 2\n0 -i\ni 0\n```",
        '"0","0,0-1,0i"\n"0,0+1,0i","0"',
        "0;−1j;\n;;\n1j;0;",
        "0,,-1j\n1j,,0",
        "a\t\tb\n0\t\t-1j\n1j\t\t0",
        "0\n0\n0\n0\n0\n1\n-1\n0",  # Quandary's
    ],
)
def test_gates_as_programs_print_them(text):
    FILE.write_text(text)
    assert np.array_equal(read_square(FILE, 2), [[0, -1j], [1j, 0]])


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("0.6 -0.8j 0", [0.6, -0.8j, 0]),
        ("[0.6 -0.8j 0]", [0.6, -0.8j, 0]),
        ("0,6;0,8", [0.6, 0.8]),
        ("0,6\t0,8", [0.6, 0.8]),
        ("–0.6\n0.8\n0", [-0.6, 0.8, 0]),
        ("0,6 0,8", [0.6, 0.8]),
        ("0,6\n0,8", [0.6, 0.8]),
        ("0.6,\n0.8,", [0.6, 0.8]),
        ("|1>,0.8\n|0>,0.6", [0.6, 0.8]),
        ("e;g\n0,8;0,6", [0.6, 0.8]),
    ],
)
def test_a_state_is_not_misread_as_one_of_its_other_length(text, state):
    FILE.write_text(text)
    assert list(read_vector(FILE, (2, 3, 4))) == state


@pytest.mark.parametrize("label", ["{}", "|{}>", "n{}"])
def test_a_gates_rows_and_columns_are_matched_by_their_labels(label):
    gate = unitary_group.rvs(4, random_state=0)
    states = ["00", "01", "10", "11"]
    rows = [0, 2, 1, 3]
    columns = [3, 1, 0, 2]
    lines = [["", *(label.format(states[k]) for k in columns)]]
    lines += [[label.format(states[j]), *map(str, gate[j, columns])] for j in rows]
    FILE.write_text("\n".join(map(",".join, lines)))
    assert np.array_equal(read_square(FILE, 4), gate)
    FILE.write_text("\n".join(map(",".join, lines[1:])))
    with pytest.raises(InputError, match="rows are labelled out of order"):
        read_square(FILE, 4)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_another_encoding_is_refused_with_the_way_to_save_it(encoding):
    FILE.write_text("# in µs\n1\n0\n", encoding=encoding)
    with pytest.raises(InputError, match="CSV UTF-8"):
        read_vector(FILE, (2,))


def test_complex_numbers_as_strings_serve_wherever_a_matrix_or_a_state_does():
    root = [["0.5+0.5j", "0.5-0.5j"], ["0.5 - 0.5i", "0.5+0.5j"]]
    y = [[0, "-1j"], ["i", 0]]
    pauli = np.array([[0, -1j], [1j, 0]])
    plus = np.array([[1, 1], [1j, -1j]])
    matrices = {"drift": [[0, 0], [0, 1]], "controls": [y]}
    job = hpcqc.Job.from_dict(
        {"system.matrices": matrices, "target.gate": root, "target.duration_ns": 9, "pulse.max_amplitude": 1}
    )
    assert np.array_equal(job.inputs["gate"], np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2)
    numeric = job.updated({"system.matrices": matrices | {"controls": [pauli]}})
    assert job.differences(numeric) == ([], [])
    noise = {"noise": [{"operator": y, "spectrum": [[0, 1e-12], [1e6, 1e-12]]}]}
    for changes, stored, meant in [
        ({"target.observable": y, "target.initial_state": 0}, "observable", pauli),
        ({"target.initial_states": [0, 1], "target.final_states": [[1, 1], ["1j", "-1j"]]}, "final_states", plus),
        ({"robust.terms": [y]}, "terms", pauli[None]),
        (noise, "noise0_operator", pauli),
    ]:
        assert np.array_equal(job.updated(changes).inputs[stored], meant)
    with pytest.raises(InputError, match="`half` is not a finite number"):
        job.updated({"target.gate": [["half", 0], [0, 1]]})


def test_a_wrapped_print_and_json():
    values = np.round(np.random.default_rng(0).normal(size=(12, 12)), 6)
    for text in (str(values), repr(values), json.dumps(values.tolist())):
        FILE.write_text(text)
        assert np.array_equal(read_square(FILE, 12), values)
    for text in (str(values.ravel()), json.dumps(values.ravel().tolist(), indent=1)):
        FILE.write_text(text)
        assert np.array_equal(read_vector(FILE, (144,)), values.ravel())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1\n0.2x\n0.3\n0.4", "line 2: `0.2x` is not a finite number"),
        ("0.1x\n0.2\n0.3\n0.4\n0.5", "line 1: `0.1x`"),
        ("nan\n0.2\n0.3\n0.4\n0.5", "line 1: `nan`"),
        ("about 0.1,0.2\n0.3,0.4", "line 1 has words among its numbers"),
        ("0.1 V\n0.2\n0.3\n0.4\n0.5", "line 1"),
        ("0.1\n0.2\n1e999\n0.4", "line 3"),
        ("0.1,,0.2,0.3,0.4", "line 1: a cell is empty"),
        ("0,15\n0,25", "has 2 numbers"),
        ("0.1\n0,2\n0.3\n0.4", "line 2 has 2 cells and line 1 has 1"),
        ("1,0\n0,1\n0,0\n0,0", "4 × 2 numbers"),
        ("re,im\n0.6,0\n0,0.8", "`im` is a column of imaginary parts"),
        ('"1,234",0.5,0,0', "`1,234` may part thousands"),
        ("1.234,5;0,5;0;0", "may part thousands"),
        ("0.1\n(0.2)\n0.3\n0.4", "line 2: `(0.2)` is not a finite number"),
        ("0.1,#N/A,0.3,0.4", "line 1: `#N/A`"),
        ("n/a,0.2,0.3,0.4\n0.1,0.2,0.3,0.4", "line 1: `n/a`"),
        ("n/a\n0.1\n0.2\n0.3\n0.4", "line 1: `n/a`"),
        ("0.1\t\t0.2\t0.3\t0.4", "line 1: a cell is empty"),
        ("values\n0.2\n0.3\n0.4", "has 3 numbers"),
        ("", "holds no row of numbers"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named_with_its_line(text, message):
    FILE.write_text(text)
    with pytest.raises(InputError) as refusal:
        read_vector(FILE, (4,))
    assert message in str(refusal.value)


@given(encoding=ENCODINGS, newline=NEWLINES, case=st.sampled_from([str.lower, str.upper, str.title]))
def test_every_spelling_of_a_job(encoding, newline, case):
    text = case("# café\n" + (JOBS / "cnot.toml").read_text())
    text = text.replace(case("false"), "false").replace(case("true"), "true")  # TOML has one spelling of these.
    Path("job.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert hpcqc.Job.load("job.toml").to_toml() == hpcqc.Job.load(JOBS / "cnot.toml").to_toml()


def test_a_decimal_comma_in_a_job_is_named():
    Path("job.toml").write_text("[system]\nfrequency_ghz = 4,8\n")
    with pytest.raises(InputError, match=r"line 2.*decimal point"):
        hpcqc.Job.load("job.toml")


def test_a_gate_typed_to_four_decimals_is_taken_to_the_nearest_unitary():
    gate = unitary_group.rvs(3, random_state=0)
    np.savetxt(FILE, gate, fmt="%.4f")
    job = qudit_job({"target.file": FILE})
    unitary = job.problem.target.final[:3]
    assert np.allclose(unitary.conj().T @ unitary, np.eye(3), atol=1e-14)
    assert np.allclose(unitary, gate, atol=1e-4)
    assert "nearest unitary" in job.notes[0]


def test_states_as_numbers_lists_files_and_objects():
    qutip = pytest.importorskip("qutip")
    state = np.array([0.6, 0, 0.8j, 0])
    np.save("state.npy", state)
    for given_as in ([0.6, 0, "0.8i"], [3, 0, 4j, 0], "state.npy", state[:3], qutip.Qobj(state)):
        problem = qudit_job({"target.initial_state": 1, "target.final_state": given_as}).problem
        assert np.allclose(problem.target.final[:, 0], state)
        assert np.array_equal(problem.initial[:, 0], [0, 1, 0, 0])


def test_starts_from_quandary_and_juqbox():
    values = qudit_job().start()
    np.savetxt("params.dat", values, fmt="%1.16e")
    with h5py.File("pcof.jld2", "w", userblock_size=512) as file:
        file["pcof"] = values
    for name in ("params.dat", "pcof.jld2"):
        assert np.array_equal(qudit_job({"start.file": name}).start(), values)


def test_nothing_is_unpickled_and_a_header_cannot_claim_the_memory():
    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    np.save("trap.npy", np.array([Trap()]), allow_pickle=True)
    np.savez("trap.npz", drift=np.array([Trap()]))
    for read in (lambda: read_square(Path("trap.npy"), 1), lambda: read_archive(Path("trap.npz"))):
        with pytest.raises(InputError, match="pickled"):
            read()
    assert not Path("sprung").exists()
    with Path("huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(InputError, match="above the limit"):
        read_square(Path("huge.npy"), 2)


def _saved(save, value):
    buffer = io.BytesIO()
    save(buffer, value)
    return buffer.getvalue()


SEEDS = [
    _saved(np.save, np.eye(3)),
    _saved(np.savez_compressed, np.eye(3)),
    (JOBS / "lambda.npz").read_bytes(),
    (JOBS / "cnot.toml").read_bytes(),
    (JOBS / "swap-campaign.toml").read_bytes(),
    b"[[1+0j, 0, 0],\n[0; 1,0 0]\n0 0 1.0 + 0.0im]",
    b"# in GHz\nt,p,q\n0,0.01,0\n50,0.02,0\n",
    b"f (Hz);PSD\n1;0,5\n2;3\n",
    b",|0>,|1>\n0,98%,2%\n1,5%,95%\n",
    b"waveform,repeats,shots,n0,n1\na.csv,1,5,2,3\n",
    codecs.BOM_UTF16_LE,
    b"\x89HDF\r\n\x1a\n",
]


@st.composite
def damaged(draw):
    data = bytearray(draw(st.sampled_from(SEEDS)))
    for _ in range(draw(st.integers(0, 4))):
        place = draw(st.integers(0, len(data)))
        data[place : place + draw(st.integers(0, 3))] = draw(st.binary(max_size=3))
    return bytes(data)


@pytest.fixture
def job():
    return qudit_job()


@settings(max_examples=300)
@given(st.binary(max_size=80) | st.text("0123456789.,;+-eij[]() \n\"'#", max_size=40).map(str.encode) | damaged())
def test_arbitrary_bytes_give_a_result_or_a_message(job, data):
    FILE.write_bytes(data)
    readers = [
        (lambda: hpcqc.Job.load(FILE), hpcqc.Job),
        (lambda: job.updated({"target.file": FILE}), hpcqc.Job),
        (lambda: job.updated({"target.initial_state": FILE, "target.final_state": 0}), hpcqc.Job),
        (lambda: hpcqc.Job.load(JOBS / "custom-system.toml", {"system.matrices": FILE}), hpcqc.Job),
        (lambda: job.updated({"noise": [{"on": "frequency", "spectrum": FILE}]}), hpcqc.Job),
        (lambda: job.updated({"instrument.rate_ghz": 2, "instrument.response": FILE}), hpcqc.Job),
        (lambda: job.updated({"calibrate.readout": FILE}), hpcqc.Job),
        (lambda: read_counts(FILE, Stated("columns")), tuple),
        (lambda: read_coefficients(FILE, job), tuple),
        (lambda: Campaign.load(FILE, {}), Campaign),
        (lambda: hpcqc.Result.load(FILE), hpcqc.Result),
    ]
    for read, expected_type in readers:
        with suppress(InputError):
            assert isinstance(read(), expected_type)
