"""What the names of two files say of how they belong together."""

import re
from pathlib import PurePosixPath

# Spark, Glue, Hive, Dask, Arrow, DuckDB, Snowflake, Redshift and BigQuery number a job's parts so.
PART = re.compile(
    r"(^|-)part[-._](?:[rm]-)?\d+|^\d{6}_\d+|^data_\d+(_\d+_\d+|(?=\.parquet))|\d{4}_part_\d+|(?<!\d)0{8}\d{4}(?!\d)"
    r"|(?<=[0-9a-f]{6})-\d{1,4}(?=\.parquet)"
)
PIECE = re.compile(r"(?<![a-z])(part|teil|chunk|page)[-_. ]?\d|\d[-_ ]?of[-_ ]?\d")
NEWER = (
    r"v(er|ersion)?\d+|rev(ised|ision)?\d*|[ck]orr(ected|ection|igiert|ektur)?|fix(ed)?"
    r"|final|new|neu|updated?|resen[dt]|redelivery"
)
OLDER = r"old|alt|orig(inal)?|backup|bak"
VERSION = re.compile(rf"(?<![a-z])({NEWER}|{OLDER}|copy|kopie)(?![a-z])|\(\d\)")
DATE = re.compile(
    r"(?<!\d)(\d{4}[-_.]?\d\d([-_.]?\d\d)?(t?\d{4,6}(?!\d))?|\d\d[-_.]\d\d[-_.]\d{2,4}|[01]\d[0-3]\d)(?!\d)"
)


def _stem(name: str) -> str:
    return re.sub(r"(\.[a-z][a-z\d]{1,6})+$", "", name.lower())


def parts(one: str, other: str) -> bool:
    paths = [PurePosixPath(name.lower()) for name in (one, other)]
    return paths[0].parent == paths[1].parent and all(PART.search(path.name) for path in paths)


def of_one_job(one: str, other: str) -> bool:
    jobs = {PART.sub("", PurePosixPath(name.lower()).name).rsplit("c0", 1)[0] for name in (one, other)}
    return parts(one, other) and len(jobs) == 1


def versions(one: str, other: str) -> bool:
    stems = _stem(one), _stem(other)
    return len({re.sub(r"[\W_]", "", VERSION.sub("", stem)) for stem in stems}) == 1 and any(map(VERSION.search, stems))


def age(name: str) -> int:
    """Among versions of one name: below 0 for an old one, and above 0 for a new one."""
    marks = [found[0] for found in VERSION.finditer(_stem(name))]
    return 0 if not marks else -1 if re.fullmatch(OLDER, marks[-1]) else 1


def other_words(one: str, other: str) -> bool:
    return len({re.sub(r"[\W\d_]", "", _stem(name)) for name in (one, other)}) > 1


def differ_beyond_dates(one: str, other: str) -> bool:
    return len({DATE.sub("", _stem(name)) for name in (one, other)}) > 1
