"""The files of a table with a transaction log are never read as plain files."""

import polars as pl
import pytest
from data_writers import from_arrow

import jaxpn

ROWS = from_arrow({"x": [0, 1] * 10, "y": [0, 1, 1, 1] * 5}, "parquet")
UUID = "0b1c2d3e-0000-4000-8000-0123456789ab"
TABLES = [  # the kind, a file of its log, and a file of its rows
    ("Delta", "_delta_log/00000000000000000000.json", "data/site=A/0.parquet"),
    ("Hudi", ".hoodie/hoodie.properties", "data/site=A/0.parquet"),
    ("Spark", "_spark_metadata/0", "data/site=A/0.parquet"),
    ("Iceberg", f"metadata/00001-{UUID}.metadata.json", "data/site=A/0.parquet"),
    ("Iceberg", "metadata/v2.gz.metadata.json", "data/0.parquet"),
    ("Iceberg", f"metadata/{UUID}.metadata.json", "data/0.parquet"),
    ("Iceberg", f"metadata/snap-81-1-{UUID}.avro", "data/0.parquet"),
    ("Paimon", "snapshot/snapshot-1", "bucket-0/0.parquet"),
    ("Hive", None, "delta_0000001_0000001_0000/000000_0"),
    ("DuckLake", None, f"main/ducklake-{UUID}.parquet"),
]


@pytest.mark.parametrize(("kind", "log", "rows"), TABLES)
def test_every_way_to_name_the_files_is_refused(save, tmp_path, monkeypatch, kind, log, rows):
    file, plain = save(ROWS, f"lake/trial/{rows}"), save(ROWS, "plain.parquet")
    if log:
        save("{}", f"lake/trial/{log}")
    (tmp_path / "link.parquet").symlink_to(file)
    monkeypatch.chdir(file.parent)
    folders = [tmp_path / "lake", tmp_path / "lake/trial", file.parent, "."]
    patterns = [tmp_path / "lake/*", tmp_path / "lake/**" / file.name, "*"]
    for source in [*folders, *patterns, file, file.name, [plain, file], tmp_path / "link.parquet"]:
        with pytest.raises(jaxpn.InputError, match=f"{kind} .*transaction log"):
            jaxpn.read(source)
        with pytest.raises(jaxpn.InputError, match=f"{kind} .*transaction log"):
            jaxpn.estimate(source, treatment="x", outcome="y")


def test_an_export_beside_the_table_is_read(save, tmp_path):
    save("{}", "trial/_delta_log/0.json")
    pl.read_parquet(save(ROWS, "trial/0.parquet")).write_parquet(tmp_path / "export.parquet")
    assert jaxpn.read(tmp_path / "export.parquet").n == 20


def test_folders_that_only_share_a_name_with_a_log_are_read(save, tmp_path):
    save("{}", "metadata/survey.metadata.json")
    save(ROWS, "snapshot/snapshot-1.parquet")
    save("{}", "metadata/2024-01-15.metadata.json")
    save(ROWS, "snapshot/snapshot-20240115/0.parquet")
    save(ROWS, "delta_20240101_20240131/0.parquet")
    assert jaxpn.read(tmp_path).n == 60
