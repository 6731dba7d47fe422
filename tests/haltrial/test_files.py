"""Each way of saving a table gives the clean file's result, or a message with the remedy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from haltrial import FileOptions, read_table
from haltrial.files import grid, parquet
from haltrial.files.table import Table
from tmle import Context, estimate_value

ANALYZE = (
    "analyze data --treatment sent --outcome score --propensity p --covariates größe,drug "
    "--lags score:1 --rule 1 --baseline 0 --json"
)


@pytest.fixture
def frame(rng):
    sent = rng.integers(2, size=60)
    return pd.DataFrame(
        {
            "date": pd.date_range("2026-01-01", periods=60),
            "größe": rng.integers(1000, 3000, 60) + 0.25,
            "drug": rng.choice(["None", "aspirin", "café"], 60),
            "sent": sent,
            "p": 0.5,
            "score": np.where(np.arange(60) == 30, np.nan, np.round(sent + rng.normal(size=60), 2)),
        }
    )


def save(frame, encoding="utf-8", edit=lambda text: text, **options):
    Path("data").write_bytes(edit(frame.to_csv(index=False, **options)).encode(encoding))


def workbook(frame, sheets=("one",)):
    with open("data", "wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name in sheets:
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2)


def headers(frame):
    return frame.rename(columns={"sent": " SENT\u00a0", "score": "Score\n", "größe": "gro\u0308ße"})


SAVERS = {
    "clean": save,
    "tsv": lambda frame: save(frame, sep="\t"),
    "xlsx": workbook,
    "parquet": lambda frame: frame.to_parquet("data"),
    **{
        name: lambda frame, name=name: save(frame, name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "semicolons": lambda frame: save(frame, sep=";", decimal=","),
    "quoted decimal commas": lambda frame: save(frame, decimal=","),
    "thousands": lambda frame: save(frame.assign(größe=frame["größe"].map("{:,}".format))),
    "full-width digits": lambda frame: save(frame.assign(p="０.５")),
    "percent": lambda frame: save(frame.assign(p="50%")),
    "title": lambda frame: save(frame, edit=lambda text: "Study 7, by the team; final\n\n" + text),
    "sep line": lambda frame: save(frame, sep="|", edit=lambda text: "sep=|\n" + text),
    "empty rows": lambda frame: save(
        frame, edit=lambda text: text.replace("\n", "\r\n,,,,,\r\n\r\n")
    ),
    "spaces": lambda frame: save(frame, edit=lambda text: text.replace(",", " , ")),
    "headers": lambda frame: save(headers(frame)),
    "yes and no": lambda frame: save(frame.assign(sent=frame["sent"].map({0: "no", 1: "Yes"}))),
    "true and false": lambda frame: save(
        frame.assign(sent=frame["sent"].map({0: "FALSE", 1: "TRUE"}))
    ),
    "labels": lambda frame: save(frame.assign(sent=frame["sent"].map({0: "placebo", 1: "active"}))),
    **{
        f"missing as {na}": lambda frame, na=na: save(frame, na_rep=na)
        for na in ("NA", "#N/A", "null", ".")
    },
    "newest first": lambda frame: save(frame[::-1]),
    "day first": lambda frame: save(frame[::-1], date_format="%d.%m.%y"),
    "month first": lambda frame: save(frame[::-1], date_format="%m/%d/%Y %I:%M %p"),
    "month names": lambda frame: save(frame[::-1], date_format="%d %b %Y"),
}


@pytest.mark.filterwarnings("ignore::tmle.InferenceWarning")
@pytest.mark.parametrize("saver", SAVERS.values(), ids=SAVERS)
def test_it_reads_as_the_clean_table(haltrial, frame, saver):
    saver(frame)
    expected = estimate_value(
        frame,
        "sent",
        "score",
        "p",
        Context(current=["größe", "drug"], lags={"score": 1}),
        rule=1,
        baseline=0,
    )
    found = haltrial(f"{ANALYZE} --time date").json
    assert (found["n"], found["estimate"]) == (59, expected.estimate)


def with_cell(column, value):
    def saver(frame):
        frame = frame.astype({column: object})
        frame.loc[8, column] = value
        save(frame)

    return saver


@pytest.mark.parametrize(
    ("saver", "message", "remedy"),
    [
        (with_cell("größe", "tall"), "'tall' in row 10", "--missing tall"),
        (with_cell("größe", "None"), "'None' in row 10", "--categorical größe"),
        (with_cell("score", "#DIV/0!"), "'#DIV/0!' in row 10", "--missing '#DIV/0!'"),
        (with_cell("sent", 2), "must be binary, such as", None),
        (with_cell("p", 1.5), "1.5 in row 10", None),
        (lambda frame: save(frame[::-1]), "newest first", "--file-order"),
        (lambda frame: save(frame.assign(date=np.arange(60)[::-1])), "newest first", "--time date"),
        (
            lambda frame: save(frame.rename(columns={"score": "scores"})),
            "Did you mean 'scores'",
            None,
        ),
        (
            lambda frame: save(frame.rename(columns={"date": "score"})),
            "2 columns named 'score'",
            None,
        ),
        (lambda frame: save(frame, edit=lambda text: text[:-12]), "Row 61 has", None),
        (
            lambda frame: save(frame, edit=lambda text: text.replace("aspirin", "a,b", 1)),
            "has 7 cells",
            None,
        ),
        (
            lambda frame: save(frame, edit=lambda text: text.replace("aspirin", '"aspirin', 1)),
            "never closed",
            None,
        ),
        (
            lambda frame: save(
                frame.assign(größe="1.234", p="x", score=np.arange(60) % 2), sep=";"
            ),
            "'x' in row 2",
            None,
        ),
        (
            lambda frame: save(
                frame.assign(größe="1.234", p="50%", score=np.arange(60) % 2), sep=";"
            ),
            "--decimal",
            "--decimal ,",
        ),
        (lambda frame: save(frame, "cp850"), "--encoding", "--encoding cp850"),
        (lambda frame: workbook(frame, ["one", "two"]), "--sheet", "--sheet two"),
        (lambda frame: save(frame[:0]), "no rows", None),
        (lambda frame: Path("data").write_bytes(b""), "empty", None),
        (lambda frame: Path("data").write_bytes(b"PK\x03\x04junk"), "not a readable xlsx", None),
        (lambda frame: None, "no file", None),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(haltrial, frame, saver, message, remedy):
    saver(frame)
    ran = haltrial(ANALYZE)
    assert (ran.code, ran.out) == (2, "") and message in ran.err
    assert remedy is None or haltrial(f"{ANALYZE} {remedy}").json["n"] == 59


def test_ambiguous_dates_need_a_flag_and_then_order_the_rows(haltrial, frame):
    save(frame)
    expected = haltrial(ANALYZE).json["estimate"]
    save(
        frame.assign(date=[f"{day}/{month}/2026" for month in range(1, 6) for day in range(1, 13)])[
            ::-1
        ]
    )
    assert "--date-order" in haltrial(f"{ANALYZE} --time date").err
    found = haltrial(f"{ANALYZE} --time date --date-order dmy").json
    assert found["estimate"] == expected and any("has a gap" in note for note in found["notes"])


def test_near_twin_labels_and_filled_covariates_are_pointed_out(haltrial, frame):
    with_cell("drug", "aspirin.")(frame.assign(größe=frame["größe"].mask(frame.index == 5)))
    notes = " ".join(haltrial(ANALYZE).json["notes"])
    assert "both 'aspirin' and 'aspirin.'" in notes and "größe_missing (1)" in notes


@pytest.mark.parametrize(("cell", "value"), [(1.234, 1.234), ("1.234", 1234)])
def test_a_workbooks_typed_numbers_are_never_regrouped_and_its_notes_are_skipped(cell, value):
    with pd.ExcelWriter("data.xlsx") as writer:
        pd.DataFrame({"Read me": ["about"]}).to_excel(writer, sheet_name="notes", index=False)
        pd.DataFrame({"x": [cell], "y": ["0,5"]}).to_excel(writer, index=False)
    assert Table(Path("data.xlsx"), FileOptions(), ["x", "y"]).numbers("x").item() == value


def test_duplicate_times_are_refused(haltrial, frame):
    save(pd.concat([frame, frame[5:6]]))
    assert (
        "duplicate times" in (error := haltrial(f"{ANALYZE} --time date").err) and "row 62" in error
    )


@pytest.mark.parametrize("saver", [save, workbook, SAVERS["parquet"]])
@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS"])
def test_a_file_past_a_limit_is_refused(haltrial, frame, monkeypatch, saver, limit):
    saver(frame)
    monkeypatch.setattr(grid, limit, 100)
    assert "the limit is 100" in haltrial(ANALYZE).err


def test_too_many_lags_are_refused(haltrial, frame):
    save(frame)
    assert (
        "100,000 lags in all, and the limit is 1,000"
        in haltrial(f"{ANALYZE} --lags score:100000").err
    )


@pytest.mark.parametrize(
    "options", [{}, {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}]
)
def test_parquet_text_is_counted_as_it_unpacks(haltrial, frame, monkeypatch, options):
    frame.assign(note="x" * 10_000, lists=[[1]] * 60).to_parquet("data", **options)
    assert "were not read: lists" in haltrial(ANALYZE).out
    monkeypatch.setattr(grid, "MAX_TEXT", 100_000)
    monkeypatch.setattr(parquet, "MAX_TEXT", 100_000)
    assert "when unpacked or more, and the limit is 100,000" in haltrial(ANALYZE).err


def test_the_reader_works_from_python(frame):
    SAVERS["semicolons"](frame)
    found = read_table("data")
    assert found.index[0] == 2 and found["date"].iloc[0] == "2026-01-01"
    pd.testing.assert_frame_equal(
        found.iloc[:, 1:].reset_index(drop=True), frame.iloc[:, 1:], check_dtype=False
    )
    SAVERS["title"](frame)
    assert "header is in row 3" in read_table("data", ["score"]).attrs["notes"][0]
