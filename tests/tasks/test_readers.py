"""A clean table, written in the forms that people have, reads back the same; what is ambiguous is refused."""

import csv
import gzip
import io
import random
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flowrec import InputError, Network
from flowrec.calendar import Calendar
from flowrec.tasks.ingest.formats.columns import Columns
from flowrec.tasks.ingest.formats.events import read_events
from flowrec.tasks.ingest.formats.series import read_base, read_bounds, read_bounds_at
from flowrec.tasks.ingest.formats.structures import read_matrix, read_paths
from flowrec.tasks.ingest.formats.table import read_table
from flowrec.tasks.ingest.formats.text import ReadOptions
from flowrec.tasks.ingest.history.file_cells import open_history, read_file_cells
from flowrec.tasks.ingest.history.span import validate_span
from flowrec.writing import write_frame

IDS = ["007", "NA", "1e5", "Zürich", "a/b=c-d", "=SUM(A1)", "-5", "x, y; z", 'say "hi"']
DAYS = [date(2013, 1, 9) + timedelta(k) for k in range(8)]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y/%m/%d 00:00", "%Y%m%d"]


def dress(rows, rng, path):
    """Writes rows of text, dates and floats in a random form. Returns the options that it calls for."""
    header = [
        rng.choice([str, str.upper, " {} ".format])(cell)
        if cell in ("ds", "y", "unique_id", "path_id", "nodes", "upper")
        else cell
        for cell in rows[0]
    ]
    body = rng.sample(rows[1:], len(rows) - 1)
    rows = [header, *body]
    if rng.random() < 0.3:
        rows = [[k - 1 if k else "", *row] for k, row in enumerate(rows)]
    if rng.random() < 0.3:
        rows = [[*row, ""] for row in rows]
    if rng.random() < 0.4:
        rows.insert(rng.randrange(2, len(rows)), [""] * len(rows[0]))
    if rng.random() < 0.4:
        rows = [["Monthly report"], [], *rows]
    if rng.random() < 0.15:
        import openpyxl

        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
            cell.data_type = "s"
        book.save(path)
        return ReadOptions()
    form, marks = rng.choice(DATES), rng.choice([",.", ".,", " ,", "_.", "_,"])
    number = str.maketrans({",": marks[0].strip("_"), ".": marks[1]})
    show = {date: lambda cell: cell.strftime(form), float: lambda cell: f"{cell:,.2f}".translate(number)}
    text = io.StringIO()
    writer = csv.writer(text, delimiter=rng.choice(",;\t"), lineterminator=rng.choice(["\n", "\r\n", "\r"]))
    writer.writerows([show.get(type(cell), str)(cell) for cell in row] for row in rows)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    path.write_bytes(rng.choice([bytes, gzip.compress])(text.getvalue().encode(encoding)))
    return ReadOptions(encoding="cp1252" if encoding == "cp1252" else None)


def read(path, freq="D", timezone=None, **options):
    columns, options = options.pop("columns", Columns()), options.pop("options", None) or ReadOptions(**options)
    sheet = read_file_cells(
        open_history(path, columns, options, Calendar(freq, timezone)), columns, Calendar(freq, timezone)
    )
    cells, calendar = sheet.cells, sheet.calendar
    validate_span(*cells.counts_by_period(), len(cells.keys), calendar, None, path.name)
    names = cells.keys.iloc[:, 0].to_numpy()[cells.series]
    return {
        (name, calendar.text(period)): value
        for name, period, value in zip(names, cells.period, cells.value, strict=True)
    }


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "f.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "f.csv"

    return write


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_history_in_any_form(seed, wide, tmp_path):
    rng = random.Random(seed)
    clean = {(name, day): rng.randrange(-(10**5), 10**7) / 4 for name in IDS for day in DAYS}
    rows = [["unique_id", "ds", "y"], *([*key, value] for key, value in clean.items())]
    if wide:
        rows = [["ds", *IDS], *([day, *(clean[name, day] for name in IDS)] for day in DAYS)]
    options = dress(rows, rng, tmp_path / "f")
    assert read(tmp_path / "f", options=options) == {(name, str(day)): value for (name, day), value in clean.items()}


@pytest.mark.parametrize("seed", range(30))
def test_the_other_files_in_any_form(seed, tmp_path):
    rng, path = random.Random(seed), tmp_path / "f"
    paths = {name: (name, "hub", IDS[k - 1]) for k, name in enumerate(IDS)}
    options = dress([["path_id", "nodes"], *([name, ">".join(route)] for name, route in paths.items())], rng, path)
    assert read_paths(path, options)[0].paths == paths

    matrix = [["unique_id", *IDS], ["all", *[1] * len(IDS)], *([one, *(int(one == o) for o in IDS)] for one in IDS)]
    tree = read_matrix(path, dress(matrix, rng, path))[0]
    assert tree.ids == ["all", *sorted(IDS)] and tree.A.sum() == len(IDS)

    rows = [[name, day, 1000.25 + k] for k, name in enumerate(IDS) for day in DAYS]
    base = read_base(read_table(path, dress([["unique_id", "ds", "Model"], *rows], rng, path), ["ds"]), tree)
    assert sorted([name, pd.Timestamp(str(ds)).date(), value] for name, ds, value in base.to_numpy()) == sorted(rows)
    bounds = read_bounds(path, Calendar("D"), dress([["unique_id", "ds", "upper"], *rows], rng, path))[0]
    found = zip(bounds.unique_id, Calendar("D").labels(bounds.period).date, bounds.upper, strict=True)
    assert sorted(map(list, found)) == sorted(rows)


@pytest.mark.parametrize(
    ("freq", "texts", "labels"),
    [
        ("QS", ["2013 Q1", "2013Q2", "Q3 2013"], ["2013-01-01", "2013-04-01", "2013-07-01"]),
        ("QE", ["2013-01-01", "2013-04-01"], ["2013-03-31", "2013-06-30"]),
        ("MS", ["2013-01", "Feb 2013", "2013-03-31"], ["2013-01-01", "2013-02-01", "2013-03-01"]),
        ("YS", ["2012", "2013"], ["2012-01-01", "2013-01-01"]),
        ("W", ["2013-01-02", "2013-01-09"], ["2013-01-02", "2013-01-09"]),
        ("B", ["2013-01-04", "2013-01-07"], ["2013-01-04", "2013-01-07"]),
        ("D", ["41275", "41276"], ["2013-01-01", "2013-01-02"]),
        ("1", ["7", "8"], ["7", "8"]),
        (
            "h",
            ["2013-01-01T01:00+01:00", "2013-01-01T01:00Z"],
            ["2013-01-01 00:00:00+00:00", "2013-01-01 01:00:00+00:00"],
        ),
    ],
)
def test_periods(freq, texts, labels, file):
    assert list(read(file("ds,a\n" + "".join(f"{text},1\n" for text in texts)), freq)) == [("a", one) for one in labels]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_the_two_odd_days_of_daylight_saving(day, hours, file):
    times = pd.date_range(day, periods=hours, freq="h", tz="Europe/Berlin")
    text = "ds,a\n" + "".join(f"{time:%Y-%m-%d %H:%M},{k}\n" for k, time in enumerate(times))
    assert read(file(text), "h", "Europe/Berlin") == {("a", str(time)): k for k, time in enumerate(times)}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("ds,a\n01/02/2013,1\n02/02/2013,1\n", r"f.csv, row 2: .*day first or month first.*read.dates"),
        ("ds;a\n2013-01-01;1,234\n", r"f.csv, row 2: .*read.decimal"),
        ("ds,Москва\n2013-01-01,1\n".encode("cp1251"), r"f.csv, row 1: .*read.encoding"),
        ("ds,a\n2013-01-01,1\n2013-01-02,inf\n", r"f.csv, row 3: .*infinite"),
        ("ds,a\n2013-01-01,1\n2013-01-02,many\n", r"f.csv, row 3: 'many'"),
        ("ds,a\n2013-01-01,1\n2013-01-02,1,5\n", r"f.csv, row 3: 3 cells"),
        ("ds,a\n2013-01-01,1\n2013-01-01,2\n", r"f.csv, row 3: .* 2 here but 1 in row 2"),
        ("ds,a,a\n2013-01-01,1,2\n", "more than one column named 'a'"),
        ("ds,a\n2013-01-01,1\n2013-02-01,1\n2013-03-01,1\n", "contradicts `freq: D`"),
        ("ds,a\n2013-01-01 00:00,1\n2013-01-01 01:00,1\n", "row 3: .*contradicts `freq: D`"),
        ("ds,a\n2013-01-01,1\n2013-01-02,1\n2103-01-03,1\n", "mistyped.*history.max_gap"),
        ("ds,a\n2013-01-01,1\n9013-01-02,1\n", "row 3: .*mistyped"),
        # Each pytest worker must collect the same ids, and gzip would put the time in this one.
        pytest.param(gzip.compress(b"ds,a\n2013-01-01,1\n", mtime=0)[:-6], "incomplete gzip", id="cut-gzip"),
        ("", "is empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_row(content, cause, file):
    with pytest.raises(InputError, match=cause):
        read(file(content))


def test_the_named_key_settles_it(file):
    assert read(file("ds;a\n01/02/2013;1,234\n"), dates="dayfirst", decimal=",") == {("a", "2013-02-01"): 1.234}
    assert read(file("ds;a\n01/02/2013;1,234\n"), dates="monthfirst", decimal=".") == {("a", "2013-01-02"): 1234}


def test_our_csv_is_no_formula_and_reads_back(tmp_path):
    ids = ["=1+1", "+a", "-5", "@x", "'=already", "plain"]
    write_frame(pd.DataFrame({"unique_id": ids, "ds": "2013-01-01", "y": -np.arange(6.0)}), tmp_path / "f.csv")
    assert not any(line[0] in "=+-@" for line in (tmp_path / "f.csv").read_text().splitlines())
    assert read(tmp_path / "f.csv") == {(name, "2013-01-01"): -k for k, name in enumerate(ids)}


def test_a_matrix_whose_header_contradicts_its_rows_is_refused(file):
    with pytest.raises(InputError, match="header contradicts the bottom rows"):
        read_matrix(file(",b,a\ntotal,1,1\na,1,0\nb,0,1\n"), ReadOptions())


def test_conflicting_bounds_are_refused_by_their_row_after_one_for_another_time(file):
    text = "unique_id,ds,upper\np,2012-01-01,1\np,2013-01-01,2\np,2013-01-01,3\n"
    table = read_table(file(text), ReadOptions(), ["unique_id"])
    network = Network.from_paths({"p": ["A", "B"]})
    with pytest.raises(InputError, match="row 4: 'p' has other values in an earlier row"):
        read_bounds_at(table, network, pd.date_range("2013-01-01", periods=2))


def test_a_path_named_twice_is_refused(file):
    assert isinstance(read_paths(file("path_id,nodes\np,A>B\np,A > B\n"), ReadOptions())[0], Network)
    with pytest.raises(InputError, match="row 3: path 'p' has other nodes in row 2"):
        read_paths(file("path_id,nodes\np,A>B\np,A>C\n"), ReadOptions())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_events_are_judged_line_by_line(encoding):
    text = '{"id": 1, "type": "remove_node", "node": "Zürich"}\r\n\r\n{"id": 2, "type": "remove_nod"}\r\n{oops\r\n'
    good, mistyped, broken = read_events(text.encode(encoding), "e", Calendar("D"), ReadOptions())
    assert good.event.content() == {"id": "1", "type": "remove_node", "mode": "local", "node": "Zürich"}
    assert (mistyped.where, broken.where) == ("e, row 3", "e, row 4")
    assert "did you mean 'remove_node'" in mistyped.problem and "not JSON" in broken.problem
