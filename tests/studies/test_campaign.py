"""Campaigns: each case is solved once, on any ranks, and no file of a user's is lost."""

import csv
import io
import shutil
import signal
from pathlib import Path

import h5py
import pytest
import tomli_w

import hpcqc
from helpers.support import (
    JOBS,
    ROOT,
    finish,
    hpcqc_command,
    qudit_tables,
    rank_processes,
    script,
    slowed,
    start,
    wait_until,
)
from hpcqc.commands.cli.commands import commands
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.studies.campaign.cases import Campaign
from hpcqc.studies.campaign.folder import Folder
from hpcqc.studies.campaign.run import run_campaign

OUT = Path("out")
RUN = ("campaign", "campaign.toml", "-o", OUT, "--json")
# Logs each case that is really solved, and fails the one named "bad".
SPY = """
import hpcqc.studies.campaign.run as campaign
from hpcqc.commands.cli.main import main
original = campaign.solve
def solve(job, previous, path, ranks, stop):
    with ranks.together():
        assert job.name != "bad", "injected"
    if ranks.is_root and (previous is None or previous.status != "met"):
        with open("solved.log", "a") as log:
            print(job.name, file=log)
    return original(job, previous, path, ranks, stop)
campaign.solve = solve
main()
"""
SLOW = slowed("hpcqc.studies.campaign.run", "solve", 0.5) + "from hpcqc.commands.cli.main import main; main()"


def write_campaign(cases=None, grid=None):
    Path("base.toml").write_text(tomli_w.dumps(qudit_tables(duration=100)))
    parts = {"job": "base.toml", "case": cases, "grid": grid}
    Path("campaign.toml").write_text(tomli_w.dumps({key: value for key, value in parts.items() if value}))
    return Path("campaign.toml")


def sized(seeds, *essentials):
    return write_campaign(
        [{"name": f"e{n}", "system.essential": n} for n in essentials], {"start.seed": list(range(seeds))}
    )


def stamps():
    """Return what changes when a file of the folder is written again."""
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in OUT.iterdir()}


def solved():
    return Path("solved.log").read_text().split()


@pytest.mark.parametrize(("ranks", "per_group"), [(1, 1), (3, 1), (5, 2)])
def test_a_campaign_runs_each_case_once_and_again_rewrites_nothing(ranks, per_group):
    sized(2, 2, 4, 3)
    cases = script(SPY, *RUN, "--ranks-per-group", per_group, ranks=ranks).figures()["cases"]
    assert [case["name"] for case in cases] == [f"e{n}-seed={seed}" for n in (2, 4, 3) for seed in (0, 1)]
    assert all(case["infidelity"] <= 1e-4 and case["ranks"] >= per_group for case in cases)
    assert (cases[3]["system.essential"], cases[3]["start.seed"]) == (4, 1)
    assert hpcqc.Result.load(OUT / cases[3]["file"]).infidelity == cases[3]["infidelity"]
    assert sorted(solved()) == sorted(case["name"] for case in cases)
    if ranks == 1:
        assert [name[1] for name in solved()] == list("443322")
    with (OUT / "summary.csv").open() as table:
        assert [float(row["infidelity"]) for row in csv.DictReader(table)] == [case["infidelity"] for case in cases]

    before = stamps()
    assert script(SPY, *RUN, ranks=2).figures()["cases"] == cases
    assert hpcqc_command("show", OUT, "--json").figures()["cases"] == cases
    assert stamps() == before
    assert len(solved()) == 6


def test_a_killed_and_a_stopped_campaign_finish_on_other_rank_counts():
    sized(14, 4, 5)
    process = start("-c", SLOW, *RUN, ranks=2)
    wait_until(lambda: len(list(OUT.glob("*.h5"))) >= 2)
    rank_processes(process)[0].kill()
    assert finish(process).status != 0
    first = {name: stamp for name, stamp in stamps().items() if name.endswith(".h5")}

    process = start("-c", SLOW, *RUN, ranks=3)
    wait_until(lambda: len(list(OUT.glob("*.h5"))) > len(first))
    rank_processes(process)[-1].send_signal(signal.SIGUSR1)
    assert "pending" in {case["status"] for case in finish(process).figures(75)["cases"]}

    assert {case["status"] for case in hpcqc_command(*RUN).figures()["cases"]} == {"met"}
    assert len(stamps()) == 28 + 2
    assert len(first.items() & stamps().items()) >= len(first) - 2  # All but those that were checkpoints.


def test_two_runs_on_one_folder_share_the_work():
    sized(10, 3, 4)
    for process in [start("-c", SPY, *RUN, ranks=ranks) for ranks in (1, 2)]:
        assert {case["status"] for case in finish(process).figures()["cases"]} == {"met"}
    assert len(solved()) == len(set(solved())) == 20


@pytest.mark.parametrize("first", [0, 1])
def test_shards_partition_the_cases(first):
    path = sized(2, 2, 3)
    shards = [run_campaign(path, OUT, Ranks(), shard=f"{index}/3").shard_rows for index in range(first, first + 3)]
    assert sorted(map(len, shards)) == [1, 1, 2]
    assert len({row["name"] for shard in shards for row in shard if row["status"] == "met"}) == 4


@pytest.mark.parametrize(("ranks", "per_group"), [(1, 1), (4, 2)])
def test_a_case_that_fails_is_recorded_and_the_rest_go_on(ranks, per_group):
    write_campaign([{"name": "bad", "system.essential": 4}, {"name": "good"}])
    bad, good = script(SPY, *RUN, "--ranks-per-group", per_group, ranks=ranks).figures(3)["cases"]
    assert (bad["status"], good["status"]) == ("failed", "met")
    assert "injected" in bad["error"]
    assert run_campaign(Path("campaign.toml"), OUT, Ranks()).rows[0]["status"] == "met"


def test_a_missed_case_continues_with_a_higher_limit_and_a_changed_one_is_refused():
    path = write_campaign()
    assert run_campaign(path, OUT, Ranks(), {"optimizer.max_iterations": 2}).rows[0]["status"] == "missed"
    assert run_campaign(path, OUT, Ranks()).rows[0]["status"] == "met"
    with pytest.raises(InputError, match=r"target\.duration_ns"):
        run_campaign(path, OUT, Ranks(), {"target.duration_ns": 90})


def one_small_case():
    return write_campaign([{"name": "a", "system.essential": 2}])


def without_its_coefficients(data):
    image = io.BytesIO(data)
    with h5py.File(image, "r+") as file:
        del file["coefficients"]
    return image.getvalue()


def test_a_case_whose_file_is_damaged_is_solved_again_and_the_file_is_kept():
    path = one_small_case()
    result = OUT / "a.h5"
    run_campaign(path, OUT, Ranks())
    spoilers = (lambda data: data[:-1], lambda data: data[:3], lambda data: b"", lambda data: bytes(len(data)))
    for number, spoil in enumerate([*spoilers, without_its_coefficients], start=1):
        damaged = spoil(result.read_bytes())
        result.write_bytes(damaged)
        (OUT / "campaign.json").write_bytes((OUT / "campaign.json").read_bytes()[: 12 * number])
        assert run_campaign(path, OUT, Ranks()).rows[0]["status"] == "met"
        assert hpcqc.Result.load(result).status == "met"
        assert (OUT / f"a.h5.damaged-{number}").read_bytes() == damaged


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("summary.csv", b"name,status,error\xe9\nq0,good,0.1\n"),
        ("summary.csv", b"name,status,error\nq0,good,0.1\n"),
        ("campaign.json", b'{"format": "mine", "cases": []}'),
        ("a.h5", b"my notes"),
        ("a.failed", b"my notes"),
    ],
)
def test_a_users_file_is_replaced_only_with_overwrite(name, content):
    one_small_case()
    OUT.mkdir()
    (OUT / name).write_bytes(content)
    for arguments in (RUN, ("submit", "--", *RUN)):
        with pytest.raises(InputError, match=f"{name}: exists already.*--overwrite"):
            commands.main(list(map(str, arguments)), standalone_mode=False)
    assert {path.name: path.read_bytes() for path in OUT.iterdir()} == {name: content}
    assert not commands.main([*map(str, RUN), "--overwrite"], standalone_mode=False)
    before = stamps()
    assert before.keys() == {"a.h5", "campaign.json", "summary.csv"}
    assert not commands.main([*map(str, RUN), "--overwrite"], standalone_mode=False)
    assert stamps() == before  # So a requeued job, or an array's other task, loses nothing by it.


def test_what_a_user_adds_to_the_summary_is_kept_even_while_the_cases_run():
    path = one_small_case()
    table = OUT / "summary.csv"
    run_campaign(path, OUT, Ranks())
    ours = table.read_text()
    header, row = ours.splitlines()
    for edited in (f"{header},notes\n{row},the best\n", f"{ours}mean,0.1\n"):
        table.write_text(ours)
        with pytest.raises(InputError, match="--overwrite"):
            run_campaign(path, OUT, Ranks(), progress=lambda *_, text=edited: table.write_text(text))
        assert table.read_text() == edited


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_releases_files_are_known_for_ours(version):
    shutil.copytree(ROOT / f"tests/data/format-{version}/campaign", OUT)
    (OUT / "seed=1.failed").write_text("unsigned, as the first release wrote it\n")
    folder = Folder(OUT)
    folder.require_only_ours(folder.cases())
    assert [row["name"] for row in folder.write_table(overwrite=False)] == ["seed=1"]


def test_a_later_releases_files_are_kept_even_with_overwrite():
    path = one_small_case()
    run_campaign(path, OUT, Ranks())
    with h5py.File(OUT / "a.h5", "r+") as file:
        file.attrs["format_version"] = 99
    before = stamps()["a.h5"]
    assert "Upgrade" in run_campaign(path, OUT, Ranks(), overwrite=True).rows[0]["error"]
    assert stamps()["a.h5"] == before
    (OUT / "campaign.json").write_text('{"format": "hpcqc-campaign", "format_version": 99}')
    with pytest.raises(InputError, match="Upgrade"):
        run_campaign(path, OUT, Ranks(), overwrite=True)


def test_names_stay_text_and_inside_the_folder(tmp_path):
    names = [
        "a b",
        'it\'s "x"',
        "$(touch x)",
        "line\nbreak",
        "../up",
        "/abs",
        "%j",
        "=1+1",
        "-rf",
        ".",
        "é" * 300,
        "$\\frac$",
    ]
    path = write_campaign([{"name": name, "system.essential": 2} for name in names])
    folder = Path("o ut/$(x)\n%j")
    assert [row["name"] for row in run_campaign(path, folder, Ranks()).rows] == names
    assert {file.parent for file in tmp_path.rglob("*.h5")} == {tmp_path / folder}
    assert len(list(folder.glob("[!.=-]*.h5"))) == len(names)
    with (folder / "summary.csv").open(newline="") as table:
        listed = [row["name"] for row in csv.DictReader(table)]
    assert listed == ["'" + name if name[0] in "=-" else name for name in names]
    assert len(hpcqc_command("show", folder).succeeds().stdout.splitlines()) == len(names) + 3
    hpcqc_command("plot", folder, "-o", "names.png").succeeds()


@pytest.mark.parametrize(
    ("cases", "grid", "message"),
    [
        ([{"name": "a"}, {"name": "A"}], None, "would collide"),
        (None, {"start.seed": [1, 1]}, "would collide"),
        (None, {"start.seed": list(range(1000)), "pulse.splines": list(range(10, 1000))}, "990,000 cases are more"),
        ([{"name": "a"}, {"name": "b", "target.gate": "cnot"}], None, "case 'b': target.gate"),
        ([{"name": "a", "start.sed": 1}], None, "Did you mean seed"),
        ([{"start.seed": 1}], {"start.seed": [2]}, "both by a case and by the grid"),
        (None, {"start.seed": 3}, "Give a list"),
    ],
)
def test_a_bad_campaign_is_refused_before_any_case_starts(cases, grid, message):
    with pytest.raises(InputError, match=message):
        run_campaign(write_campaign(cases, grid), OUT, Ranks())
    assert not OUT.exists()


def test_the_shipped_campaign_is_valid():
    campaign = Campaign.load(JOBS / "swap-campaign.toml", {})
    assert {campaign.job(case).problem.columns - 1 for case in campaign.cases} == set(range(3, 13))


def test_an_earlier_campaigns_cases_stay_in_the_summary():
    for name in ("first", "second"):
        outcome = run_campaign(write_campaign([{"name": name, "system.essential": 2}]), OUT, Ranks())
    assert [row["name"] for row in outcome.rows] == ["first", "second"]


def test_check_takes_a_campaign():
    path = sized(2, 2, 4)
    cases = hpcqc_command("check", path, "--json", "--set=system.guard=2", ranks=2).figures()["cases"]
    assert [(case["name"], case["levels"]) for case in cases[1:3]] == [("e2-seed=1", 4), ("e4-seed=0", 6)]
    assert "4 valid" in hpcqc_command("check", path).succeeds().stdout
    hpcqc_command("check", path, "--set=target.gate=cnot").is_refused("case 'e2-seed=0'", "target.gate")
    assert sorted(file.name for file in Path().iterdir()) == ["base.toml", "campaign.toml"]
