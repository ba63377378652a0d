"""The command among other people's files, other runs, odd names and signals."""

import json
import logging
import os
import signal
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import pasd
from pasd._disk.scratch import claimed
from pasd.cli.app import main

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, links or any file name")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `pasd` in this process, beside a.npy, and gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    np.save("a.npy", np.tile(np.arange(12.0), (6, 10, 1)))
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    handlers = {number: signal.signal(number, signal.SIG_DFL) for number in numbers}
    factory, level = logging.getLogRecordFactory(), logging.getLogger("tifffile").level

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["pasd", *line.split(), *more])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, "".join(capsys.readouterr())

    yield run
    logging.setLogRecordFactory(factory)
    logging.getLogger("tifffile").setLevel(level)
    for number, handler in handlers.items():
        signal.signal(number, handler)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_refused(command, line, message):
    before = contents()
    status, printed = command(line)
    assert status == 1
    assert message in printed
    assert contents() == before


def test_force_removes_what_is_listed_and_nothing_else(command):
    Path("out").mkdir()
    Path("out/mask.npy").write_text("not ours")
    assert command("decompose a.npy -o out --checkpoint out")[0] == 0
    summary = json.loads(Path("out/summary.json").read_text())
    summary["files"] += ["../a.npy", str(Path("a.npy").absolute()), "mask.npy", "..", ""]
    Path("out/summary.json").write_text(json.dumps(summary))
    assert command("decompose a.npy -o out --force --format npz")[0] == 0
    assert {path.name for path in Path("out").iterdir() if "checkpoint" not in path.name} == {
        "anomalies.csv",
        *("low_rank.npz", "sparse.npz", "outliers.npz"),
        *("summary.json", "report.html", "mask.npy"),
    }
    assert Path("a.npy").exists()
    Path("out/report.html").write_text("my own report")
    assert_refused(command, "decompose a.npy -o out --force", "report.html is no longer")


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("summary.json", "npy"),
        ("report.html", "npy"),
        ("sparse.npy", "npy"),
        ("sparse.npy", "frames"),
        ("sparse.img", "envi"),
    ],
)
def test_an_unlisted_file_in_the_way_is_refused_first(name, ending, command, monkeypatch):
    monkeypatch.setattr(pasd, "decompose", None)
    Path("out").mkdir()
    Path("out", name).write_text('{"files": ["summary.json"]}')
    assert_refused(command, f"decompose a.npy -o out --force --format {ending}", name)


def test_a_file_that_appears_during_the_solve_is_spared(command, monkeypatch):
    def solve(*arguments, decompose=pasd.decompose, **options):
        Path("out/sparse.npy").write_text("not ours")
        return decompose(*arguments, **options)

    monkeypatch.setattr(pasd, "decompose", solve)
    assert "sparse.npy would be replaced" in command("decompose a.npy -o out")[1]
    assert [path.read_text() for path in Path("out").iterdir()] == ["not ours"]


@pytest.mark.parametrize("manifests", [True, False], ids=["now", "first release"])
@pytest.mark.parametrize(("ending", "added"), [("frames", "9.png"), ("zarr", "notes.txt")])
def test_force_spares_a_folder_with_an_added_file(ending, added, manifests, command):
    assert command(f"decompose a.npy -o out --format {ending}")[0] == 0
    for path in [] if manifests else list(Path("out").rglob(".pasd-manifest")):
        path.unlink()
    folder = next(path for path in Path("out").glob("sparse*") if path.is_dir())
    (folder / added).write_text("not ours")
    assert_refused(command, "decompose a.npy -o out --force", f"{folder} is not replaced")
    (folder / added).unlink()
    assert command("decompose a.npy -o out --force")[0] == 0
    assert not folder.exists()


def test_a_folder_in_use_is_refused(command):
    Path("out").mkdir()
    with claimed(Path("out"), "output"):
        assert_refused(command, "decompose a.npy -o out --force", "error: another run is using")


@posix
@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM"])
def test_a_signal_leaves_nothing(name, command, monkeypatch):
    number = getattr(signal, name)
    monkeypatch.setattr(pasd, "decompose", lambda *_, **__: signal.raise_signal(number))
    assert command("decompose a.npy -o out")[0] == 128 + number
    assert not Path("out").exists()


@posix
def test_nohup_is_respected(command):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    command("info a.npy")
    assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


@posix
def test_control_characters_are_escaped(command):
    odd = "\x1b]0;title\x07\x9b\r"
    with h5py.File("two.h5", "w") as file:
        file[f"a{odd}"] = file[f"b{odd}"] = np.ones((3, 4))
    Path(f"{odd}.npy").symlink_to("a.npy")
    for arguments in [
        ("info", f"{odd}.npy"),
        ("info", f"{odd}.absent"),
        ("info two.h5",),
        ("info a.npy", odd),
        ("decompose a.npy -o", odd),
    ]:
        printed = command(*arguments)[1]
        assert r"\x1b]0;title" in printed
        assert printed.replace("\n", "").isprintable()
    assert warnings.formatwarning(odd, UserWarning, "", 0)[:-1].isprintable()
    assert logging.makeLogRecord({"msg": odd}).getMessage().isprintable()


@pytest.mark.parametrize(("kind", "reason"), [(MemoryError, "out of memory"), (OSError, "OSError")])
def test_an_error_always_has_words(kind, reason, command, monkeypatch):
    def fail(*_, **__):
        raise kind

    monkeypatch.setattr(pasd, "decompose", fail)
    assert_refused(command, "decompose a.npy -o out", f"error: {reason}")


def test_info_answers_from_the_header_of_a_huge_file(command):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("a", (100_000,) * 3, "f4", chunks=True)
    facts = json.loads(command("info huge.h5 --missing 0 --json")[1])
    assert (facts["shape"], facts["range"], facts["missing_share"]) == ([100_000] * 3, None, None)
    assert facts["memory_needed"]["decompose"] > 4e15
    assert "not read" in command("info huge.h5")[1]
