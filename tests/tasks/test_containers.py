"""Archives, folders of parts, and Parquet as other tools write it."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flowrec import InputError, limits
from flowrec.tasks.ingest import reading
from tests.sheets import DAYS, HOURS, MONTHS, TEXT, WEEKS, read, spelt


def zipped(raw, names=("export/sales.csv", "__MACOSX/._sales.csv")):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, raw)
    return buffer.getvalue()


def tarred(raw):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("sales.csv")
        member.size = len(raw)
        archive.addfile(member, io.BytesIO(raw))
    return buffer.getvalue()


def zstd(raw):
    return pa.compress(raw, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd, zipped, tarred])
def test_archives_are_read_and_held_to_the_limit(pack, tmp_path, monkeypatch):
    assert read(tmp_path, pack(TEXT.encode())).equals(MONTHS)
    with pytest.raises(InputError, match="damaged or incomplete"):
        read(tmp_path, pack(TEXT.encode())[:-30])
    monkeypatch.setattr(limits, "FILE_BYTES", 2000)
    with pytest.raises(InputError, match="unpacked bytes.*over the limit"):
        read(tmp_path, pack(TEXT.encode()))


def test_a_large_file_is_refused_before_it_is_hashed(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="holds 'a.csv', 'b.csv'"):
        read(tmp_path, zipped(TEXT, ["a.csv", "b.csv"]))
    monkeypatch.setattr(limits, "FILE_BYTES", 2000)
    monkeypatch.setattr(reading, "hashlib", None)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, TEXT)


@pytest.mark.parametrize("by", [["region"], ["ds"], ["year", "month"], ["channel"]])
def test_hive_partitions(by, tmp_path):
    rows = pd.concat([MONTHS.assign(channel="web", y=3), MONTHS.assign(channel="shop", y=MONTHS.y - 3)])
    rows = spelt(rows, year="%Y", month="%m") if "year" in by else spelt(rows, ds="%F")
    rows.to_parquet(tmp_path / "sales", partition_cols=by, index=False, basename_template="part-{i}.parquet")
    (tmp_path / "sales/_SUCCESS").touch()
    assert read(tmp_path, file="sales").equals(MONTHS) and read(tmp_path, file="sales/**/*").equals(MONTHS)


@pytest.mark.parametrize(
    ("rows", "freq", "period"), [(MONTHS, "MS", "M"), (DAYS, "D", "D"), (WEEKS, "W", "W"), (HOURS, "h", "h")]
)
def test_parquet_periods(rows, freq, period, tmp_path):
    assert read(tmp_path, rows.assign(ds=rows.ds.dt.to_period(period)).to_parquet(), freq=freq).equals(rows)


@pytest.mark.parametrize(("zone", "stored"), [("Asia/Tokyo", "Asia/Tokyo"), ("America/Chicago", "UTC")])
def test_parquet_from_a_warehouse(zone, stored, tmp_path):
    rows = DAYS.assign(product=DAYS["product"].map({"Kettles": Decimal("100.000"), "Lamps": Decimal("7.500")}))
    rows = rows.assign(region=rows.region.str.encode("utf-8"), ds=rows.ds.dt.tz_localize(stored).dt.tz_convert(None))
    pq.write_table(pa.table(rows), tmp_path / "s", use_deprecated_int96_timestamps=True, store_schema=False)
    found = read(tmp_path, file="s", freq="D", timezone=zone)
    assert found.equals(DAYS) and {"region=North/product=100", "region=South/product=7.5"} < set(
        found.history.unique_id
    )
