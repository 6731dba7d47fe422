"""Outputs never collide, never replace a file by half, and keep users' text inert."""

import base64
import errno
import os
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from design import Covariate, HALCISampler, Trial
from tests.design.helpers import protocol, run

COLUMNS = "data.csv --treatment a --outcome y --propensity 0.5"


@pytest.fixture
def frame(rng):
    table = pd.DataFrame({"a": rng.integers(2, size=80), "x": rng.choice(["u", "v"], 80)})
    table["y"] = 5.0 * table["a"] * (table["x"] == "v") + rng.normal(size=80)
    table.to_csv("data.csv", index=False)
    return table


def test_each_trial_has_a_page_of_its_own(haltrial):
    for name in ("pt.01", "pt.02", "one.db", "two", "two.db", "two.sqlite"):
        Trial.create(name, protocol(title=name)).close()
    for name in os.listdir():
        assert haltrial(f"trial report {name}").code == 0
    titles = {
        page.name: re.search("<h1>(.*)<", page.read_text())[1] for page in Path().glob("*.html")
    }
    assert titles.pop("one.html") == "one.db"
    assert len(titles) == 5 and all(page == f"{name}.html" for page, name in titles.items())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"blip {COLUMNS} --save out --report ./out", "--save and --report both name"),
        ("demo --plot out.svg --report out.svg", "--plot and --report both name"),
        (f"analyze {COLUMNS} --rule mine.py:rule --report mine.py", "overwrite your data"),
        (f"analyze {COLUMNS} --function mine.py:rule --report link", "overwrite your data"),
        ("trial report t.db --baseline mine.py:rule --output mine.py", "overwrite your data"),
        ("trial export t.db --output t.db-journal", "overwrite your data"),
        ("simulate pilot.png --treatment a --outcome y --plot pilot.png", "overwrite your data"),
    ],
)
def test_outputs_never_collide(haltrial, frame, command, message):
    Path("mine.py").write_text("def rule(table): return 1")
    Path("link").symlink_to("mine.py")
    frame.to_csv("pilot.png")
    Trial.create("t.db", protocol()).close()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    ran = haltrial(command)
    assert ran.code == 2 and message in ran.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "command",
    [
        "trial export t.db --output",
        "trial report t.db --output",
        f"blip {COLUMNS} --save",
        "simulate null --draws 2 --steps 50 --cache . --plot",
    ],
)
def test_a_full_disk_leaves_the_previous_file_whole(haltrial, frame, monkeypatch, command):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Trial.create("t.db", protocol()).close()
    Path("out.png").write_text("before")
    Path("out.png").chmod(0o600)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        ran = haltrial(f"{command} out.png")
    assert ran.code == 2 and "out.png was left as it was" in ran.err
    assert Path("out.png").read_text() == "before" and not list(Path().glob(".*partial"))
    assert haltrial(f"{command} out.png").code == 0
    assert Path("out.png").stat().st_size > 6 and Path("out.png").stat().st_mode & 0o777 == 0o600


def assert_inert(ran, page):
    text = Path(page).read_text("utf-8")
    assert ran.code == 0 and not re.search("[\x07\x1b\x9b\u202e]", ran.out + ran.err + text)
    assert r"\x1b[2J" in text
    for source in re.findall(r'base64,([^"]*)"', text):
        ElementTree.fromstring(base64.b64decode(source))


def test_control_characters_in_a_file_reach_neither_terminal_nor_page(haltrial, frame):
    hostile = frame.replace({"x": {"v": "v\x07\u202e"}}).rename(columns={"x": "x\x1b[2J\x9b"})
    hostile.to_csv("data.csv", index=False)
    assert_inert(haltrial(f"blip {COLUMNS} --report out.html"), "out.html")
    assert "\x1b" not in haltrial(f"blip {COLUMNS} --covariates nothing").err


def test_control_characters_in_a_protocol_do_not_either(haltrial):
    name = "x\x1b[2J"
    settings = protocol("balanced", covariates=[Covariate(name)], context=None, title="\x07")
    with Trial.create("t.db", settings, seed=1) as trial:
        for x in np.linspace(0, 1, 70):
            trial.record(5 + trial.assign({name: x}).treatment * (8 * x - 4))
    assert_inert(haltrial("trial report t.db"), "t.html")
    assert r"x\x1b[2J" in haltrial("trial status t.db").out


def test_with_no_cache_folder_a_study_still_runs(haltrial, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    ran = haltrial("simulate null --draws 2 --steps 50")
    assert ran.code == 0 and "See --cache" in ran.err


def test_verify_gives_the_real_cause_when_it_cannot_refit(haltrial, monkeypatch):
    with Trial.create("t.db", protocol(), seed=1) as trial:
        run(trial, 25)
    monkeypatch.setattr(HALCISampler, "learn", lambda *_: 1 / 0)
    ran = haltrial("trial verify t.db")
    assert (ran.code, ran.out) == (2, "") and "ZeroDivisionError" in ran.err
