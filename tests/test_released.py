"""A program written against a release keeps working. data/released/ has what surface.py printed under each."""

from pathlib import Path

import pytest
from support import finish, start

from hpcqc.cli.exits import Exit

HERE = Path(__file__).parent


@pytest.mark.parametrize("pin", sorted((HERE / "data/released").iterdir()), ids=lambda pin: pin.stem)
def test_nothing_that_was_released_has_disappeared(pin):
    then, now = set(pin.read_text().splitlines()), set(finish(start(HERE / "surface.py")).succeeds().stdout.split("\n"))
    # An argument may gain a default, but no released call may gain an argument that it must give.
    assert sorted(line for line in then - now if not line.startswith("required ")) == []
    names = {line.split()[1] for line in then if line.startswith("name ")}
    assert sorted(line for line in now - then if line.startswith("required ") and line.split()[1] in names) == []


def test_exit_codes():
    assert {code.name: code for code in Exit} == {"DONE": 0, "FAULT": 1, "BAD_INPUT": 2, "MISSED": 3, "STOPPED": 75}
