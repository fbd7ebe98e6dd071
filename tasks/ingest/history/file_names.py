"""What the names of two files say of how they belong together. Letter case never matters."""

import re
from pathlib import PurePosixPath

# How Spark, Glue, Hive, Dask, Arrow, DuckDB, Snowflake, Redshift and BigQuery number the parts of a job.
PART_NUMBER = re.compile(
    r"(^|-)part[-._](?:[rm]-)?\d+"  # part-00003, part.3, run-7-part-r-00003
    r"|^\d{6}_\d+"  # 000003_0
    r"|^data_\d+(_\d+_\d+|(?=\.parquet))"  # data_0_3_0, data_3.parquet
    r"|\d{4}_part_\d+"  # 0003_part_00
    r"|(?<!\d)0{8}\d{4}(?!\d)"  # out-000000000003
    r"|(?<=[0-9a-f]{6})-\d{1,4}(?=\.parquet)"  # 9f86d081-3.parquet
)
# How people number parts: `sales_part2`, `sales 2 of 3`.
PART_WORD = re.compile(r"(?<![a-z])(part|teil|chunk|page)[-_. ]?\d|\d[-_ ]?of[-_ ]?\d")

NEWER_WORDS = (
    r"v(er|ersion)?\d+|rev(ised|ision)?\d*|[ck]orr(ected|ection|igiert|ektur)?|fix(ed)?"
    r"|final|new|neu|updated?|resen[dt]|redelivery"
)
OLDER_WORDS = r"old|alt|orig(inal)?|backup|bak"
# `sales_v2`, `sales_old`, `sales - copy`, `sales (1)`; but not the `new` in `Newcastle`.
VERSION_MARK = re.compile(rf"(?<![a-z])({NEWER_WORDS}|{OLDER_WORDS}|copy|kopie)(?![a-z])|\(\d\)")

DATE = re.compile(
    r"(?<!\d)("
    r"\d{4}[-_.]?\d\d([-_.]?\d\d)?(t?\d{4,6}(?!\d))?"  # 2024-02, 20240225, 20240225t0600
    r"|\d\d[-_.]\d\d[-_.]\d{2,4}"  # 25.02.2024
    r"|[01]\d[0-3]\d"  # 0225
    r")(?!\d)"
)
EXTENSIONS = re.compile(r"(\.[a-z][a-z\d]{1,6})+$")  # .csv, .snappy.parquet


def are_job_parts(first: str, second: str) -> bool:
    """Tells whether both lie in one folder and are numbered as a job's parts are. The jobs may differ."""
    first_path = PurePosixPath(first.lower())
    second_path = PurePosixPath(second.lower())
    both_numbered = PART_NUMBER.search(first_path.name) and PART_NUMBER.search(second_path.name)
    return bool(both_numbered) and first_path.parent == second_path.parent


def are_parts_of_one_job(first: str, second: str) -> bool:
    """Accepts `part-0-ab12.csv` with `part-1-ab12.csv`, but not with `part-0-cd34.csv`."""
    return are_job_parts(first, second) and _job(first) == _job(second)


def says_part(name: str) -> bool:
    return bool(PART_WORD.search(name.lower()))


def are_versions(first: str, second: str) -> bool:
    """Tells whether the names are the same but for a mark of a version, as `sales.csv` and `sales_v2.csv` are."""
    has_mark = VERSION_MARK.search(_stem(first)) or VERSION_MARK.search(_stem(second))
    return bool(has_mark) and _unversioned(first) == _unversioned(second)


def recency(name: str) -> int:
    """Ranks a version by its last mark: -1 for `sales_old`, 0 for `sales`, and 1 for any other mark, as `sales_v2`."""
    marks = [match[0] for match in VERSION_MARK.finditer(_stem(name))]
    if not marks:
        return 0
    return -1 if re.fullmatch(OLDER_WORDS, marks[-1]) else 1


def differ_in_words(first: str, second: str) -> bool:
    """Accepts `harbour.csv` with `market.csv`, but not `S01.csv` with `S02.csv`."""
    return _letters(first) != _letters(second)


def differ_beyond_dates(first: str, second: str) -> bool:
    """Accepts `S01.csv` with `S02.csv`, but not `sales_0224.csv` with `sales_0225.csv`."""
    return DATE.sub("", _stem(first)) != DATE.sub("", _stem(second))


def _stem(name: str) -> str:
    """Returns the name in lower case, with its folders and without its extensions."""
    return EXTENSIONS.sub("", name.lower())


def _job(name: str) -> str:
    """Returns what a part's name has in common with the other parts of its job."""
    unnumbered = PART_NUMBER.sub("", PurePosixPath(name.lower()).name)
    return unnumbered.rsplit("c0", 1)[0]  # Spark ends a name with a second counter, `c000`


def _unversioned(name: str) -> str:
    return re.sub(r"[\W_]", "", VERSION_MARK.sub("", _stem(name)))


def _letters(name: str) -> str:
    return re.sub(r"[\W\d_]", "", _stem(name))
