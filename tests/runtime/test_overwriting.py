"""No file of the user's is replaced unasked, and a write that fails names its cause."""

import errno
import os
from pathlib import Path
from xml.etree import ElementTree

import pytest
from PIL import Image

import hpcqc
from helpers.support import hpcqc_command
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files import atomic
from hpcqc.runtime.files.canvas import Drawing


@pytest.mark.parametrize("name", ["figure.png", "figure.PDF", "figure.svg"])
def test_only_a_picture_as_we_left_it_is_replaced(name):
    path = Path(name)
    larger = Drawing(figsize=(2, 2))
    Drawing(figsize=(1, 1)).save(name)
    first = path.read_bytes()
    larger.save(name)
    ours = path.read_bytes()
    assert ours != first
    edited = ours.replace(b"hpcqc ", b"HPCQC ", 1)
    within_a_paper = b"paper" + ours
    for content in (b"", b"mine", larger.image(path.suffix[1:].lower()), edited, within_a_paper):
        path.write_bytes(content)
        with pytest.raises(InputError, match="--overwrite"):
            larger.save(name)
        assert path.read_bytes() == content
    larger.save(name, overwrite=True)
    larger.save(name)


def test_the_checksum_leaves_each_picture_valid():
    for form in ("png", "pdf", "svg"):
        Drawing(figsize=(1, 1)).save(f"figure.{form}")
    with Image.open("figure.png") as image:
        image.verify()
    with Image.open("figure.png") as image:
        assert len(image.text["hpcqc-checksum"]) == 64
    assert ElementTree.parse("figure.svg").getroot().tag.endswith("svg")
    pdf = Path("figure.pdf").read_bytes()
    *_, keyword, offset, end = pdf.split()
    assert (keyword, end) == (b"startxref", b"%%EOF")
    assert pdf[int(offset) :].startswith(b"xref")


@pytest.mark.parametrize("command", ["plot", "assess"])
def test_the_commands_that_draw_need_overwrite_for_a_users_picture(command, swap3_path):
    Path("photo.png").write_text("mine")
    hpcqc_command(command, swap3_path, "-o", "photo.png").is_refused("photo.png", "--overwrite")
    with pytest.raises(InputError, match="exists already"):
        hpcqc.plot(swap3_path, "photo.png")
    assert Path("photo.png").read_text() == "mine"
    hpcqc_command(command, swap3_path, "-o", "photo.png", "--overwrite").succeeds()
    assert Path("photo.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_is_no_folder_for_quandary(swap3_path):
    Path("out").write_text("mine")
    with pytest.raises(InputError, match="writes a folder"):
        hpcqc.export(hpcqc.load(swap3_path), "quandary", "out", overwrite=True)
    assert Path("out").read_text() == "mine"


def test_a_link_that_leads_nowhere_is_the_users_too(swap3_path):
    Path("latest").symlink_to("unmounted/pulse.txt")
    with pytest.raises(InputError, match="exists already"):
        hpcqc.export(hpcqc.load(swap3_path), "coefficients", "latest")
    assert Path("latest").is_symlink()


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (errno.ENOSPC, "Free some space"),
        (errno.EDQUOT, "quota"),
        (errno.EACCES, "permission to write in its folder"),
        (errno.EROFS, "mounted for writing"),
        (errno.EFBIG, "ulimit -f"),
        (errno.ENAMETOOLONG, "Shorten"),
        (errno.EXDEV, r"\. Choose another path"),
    ],
)
def test_a_failed_write_names_its_cause_and_replaces_no_file_of_a_set(code, words, monkeypatch):
    write_bytes = Path.write_bytes

    def failing(path, content):
        if "second" in path.name:
            raise OSError(code, os.strerror(code))
        return write_bytes(path, content)

    Path("first").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", failing)
    with pytest.raises(InputError, match=words) as refusal:
        atomic.replace_files({Path("first"): b"new", Path("second"): b"new"})
    assert os.strerror(code) in str(refusal.value)
    assert ("space" in str(refusal.value)) == (code == errno.ENOSPC)
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"first": "old"}
