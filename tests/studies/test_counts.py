"""Counts and confusion matrices, as people and spreadsheets write them."""

from pathlib import Path

import numpy as np
import pytest

from hpcqc.job.readers.confusion import read_confusion
from hpcqc.job.readers.names import Stated
from hpcqc.studies.calibration.counts import has_counts, read_counts

pytestmark = pytest.mark.without_kernels


def read(reader, text, columns=None):
    Path("file.csv").write_text(text, encoding="utf-8-sig", newline="")
    return reader(Path("file.csv"), Stated("the.key", columns))


@pytest.mark.parametrize(
    "text",
    [
        "waveform,repeats,shots,n0,n1\na b.csv,3,2000,1234,766",
        "sep=;\r\nMonday's run\r\n\r\nWaveform;Repeats;Shots;N0;N1;\r\na b.csv;3;2.000;1.234;766;\r\n;;;;;\r\n",
        'waveform,repeats,shots,n0,n1\n"a b.csv","3","2,000","1,234","766"\nTotal,,"2,000","1,234",766\n',
        "\tn_1\tn_0\tshots\trepeats\twaveform\tremark\n0\t766,0\t1 234\t2,00E+03\t3,0\ta b.csv\tfine, 2 tries\n",
        '# waveform repeats shots n0 n1\n  "a b.csv"   3  2000  1234  766\n# the end\n',
        "note,waveform,repeats,shots,n0,n1\ntotal,a b.csv,3,2000,1234,766\ntotal,,,2000,1234,766\n",
        "waveform,repeats,shots,n00,n01\na b.csv,3,2000.0,1234.0,766.0\n",
    ],
)
def test_counts_are_read_however_they_were_saved(text):
    (row,), notes = read(read_counts, text)
    assert (row[1:], notes) == (("a b.csv", 3, (1234, 766)), [])


def test_a_row_that_was_not_measured_is_left_out_with_a_note():
    rows, (note,) = read(read_counts, "waveform,repeats,shots,n0,n1\na.csv,1,5,,\nb.csv,1,5,2,3\n")
    assert [row.waveform for row in rows] == ["b.csv"]
    assert "line 2 has no counts" in note


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("waveform;repeats;shots;n0;n1\na.csv;1;2.000;1.000;1.000\n", "line 2: is ambiguous"),
        ("waveform,repeats,shots,n1,n2\na.csv,1,5,2,3\n", "Number them from 0"),
        ("waveform,shots,n0,n1\na.csv,5,2,3\n", "no columns for the repeats"),
        ("a.csv,1,5,2,3\n", "and no header"),
        ("waveform,repeats,shots,n0,n1,delay\na.csv,1,5,2,3,40\n", "`delay` is no name .* the.key"),
        ("waveform,repeats,shots,n0,n1\na.csv,1,5,-1,6\n", "line 2: n0 is `-1`"),
    ],
)
def test_counts_that_could_be_misread_are_refused(text, words):
    with pytest.raises(ValueError, match=words):
        read(read_counts, text)


@pytest.mark.parametrize(
    "text",
    [
        "0.97,0.03\n0.05,0.95\n",
        "n0;n1\n0,97;0,03\n0,05;0,95\n",
        "97%,3%\n5%,95%\n",
        "n0,n1,note\n0.97,0.03,good\n0.05,0.95,fair\n",
        ",|1>,|0>\n|1>,0.95,0.05\n|0>,0.03,0.97\n",
        "measured,prepared 1,prepared 0\n0,100,970\n1,1900,30\n",
        "Measured\\Prepared,0,1\n0,97 %,5 %\n1,3 %,95 %\n",
        ",read 0,read 1\nprepared 0,0.97,0.03\nprepared 1,0.05,0.95\n",
        "level,n0,n1\n0,970,30\n1,100,1900\n",
        "level,n0,n1,shots\n0,970,30,1000\n1,100,1900,2000\n",
        "level,n0,n1\n0.0,0.97,0.03\n1.0e+00,0.05,0.95\n",
        "n0,n1,level\n0.05,0.95,1\n0.97,0.03,0\n",
        "0,1\n0.97,0.03\n0.05,0.95\n",
        ",0,1\n0,0.97,0.03\n1,0.05,0.95\n",
        "prepared;0;1\n|1>;0,05;0,95\n|0>;0,97;0,03\n",
        "state,g,e\ng,0.97,0.03\ne,0.05,0.95\n",
    ],
)
def test_a_confusion_is_of_probabilities_percentages_or_counts(text):
    assert read(read_confusion, text) == pytest.approx(np.array([[0.97, 0.03], [0.05, 0.95]]))


@pytest.mark.parametrize("header", ["", "level,n00,n01,n10,n11\n", ",00,01,10,11\n"])
@pytest.mark.parametrize("labels", ["00 01 10 11", "0 1 2 3", "gg ge eg ee", "|00> |01> |10> |11>"])
def test_a_confusions_labels_are_never_taken_for_counts(header, labels):
    counts = 900 * np.eye(4, dtype=int) + 25
    rows = (",".join([label, *map(str, row)]) for label, row in zip(labels.split(), counts, strict=True))
    assert read(read_confusion, header + "\n".join(rows)) == pytest.approx(counts / 1000)


def test_a_readout_that_tells_only_the_ground_state_keeps_its_first_row():
    for rows in ([[1, 0], [0, 1], [0, 1]], [[0, 1], [1, 0], [1, 0]]):
        assert read(read_confusion, "\n".join(f"{a},{b}" for a, b in rows)).tolist() == rows


def test_a_confusions_rows_and_columns_are_each_matched_by_their_labels():
    confusion = np.kron([[0.9, 0.1], [0.2, 0.8]], [[0.97, 0.03], [0.05, 0.95]])
    states = ["00", "01", "10", "11"]
    rows = [0, 2, 1, 3]
    columns = [3, 2, 0, 1]
    lines = [["", *(states[k] for k in columns)], *([states[j], *map(str, confusion[j, columns])] for j in rows)]
    assert read(read_confusion, "\n".join(map(",".join, lines))) == pytest.approx(confusion)


def test_the_job_may_state_the_columns():
    confusion = read(read_confusion, "gelesen,eins,null\n0,50,970\n1,950,30", ["read", "prepared_1", "prepared_0"])
    assert confusion == pytest.approx(np.array([[0.97, 0.03], [0.05, 0.95]]))
    transposed = read_confusion(confusion.T, Stated("the.key", ["prepared_0", "prepared_1"]))
    assert transposed == pytest.approx(confusion)
    text = "Datei,Mal,Zahl,hell,dunkel\na.csv,1,5,2,3"
    columns = ["waveform", "repeats", "shots", "n1", "n0"]
    assert read(read_counts, text, columns)[0][0].counts == (3, 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.97,0.04\n0.03,0.96\n", "Transpose it"),
        ("97%,9%\n3%,91%\n", "Transpose it"),
        ("9700,400\n300,9600\n", "Transpose it"),
        ("0.97,0.03\n0.05,0.85\n", "state 1 add up to 0.9"),
        ("97%,3%\n5%,85%\n", "state 1 add up to 90"),
        ("bright,dark\n0.97,0.03\n0.05,0.95\n", "`bright` is no label .* the.key"),
        ("1,50,950\n0,980,20\n", "rows are labelled out of order"),
        (",prepared,prepared\n,0,1\n0,980,50\n1,20,1900\n", "do not tell the prepared"),
        ("|1>,|0>\n0.95,0.05\n0.03,0.97\n", "columns are labelled out of order"),
        ("prepared,prepared 0,prepared 1\n0,97,3\n1,5,95\n", "do not tell the prepared"),
        (",0,1\n0,0.97,0.03\n0,0.05,0.95\n", "with each once"),
    ],
)
def test_a_confusion_that_could_be_misread_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        read(read_confusion, text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("names", ["n0,n1", "bright,dark"])
def test_counts_that_cannot_be_read_yet_still_keep_their_folder_from_another_plan(encoding, names):
    Path("plan.csv").write_text("waveform,repeats,shots\na.csv,1,5\n")
    Path("counts.csv").write_text(f"waveform,repeats,shots,{names}\na.csv,1,5,2,3\n", encoding=encoding)
    assert (has_counts(Path("plan.csv")), has_counts(Path("counts.csv"))) == (False, True)
