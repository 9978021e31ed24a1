"""Seconds to read, check and code a long file of up to ten million rows. Use a quiet machine."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
import pyarrow.parquet

import jaxchoice as jc
from experiments.common import in_fresh_process, peak_megabytes, report

KEYS = {"subject": "household", "occasion": "trip", "alternative": "brand", "chosen": "bought"}
BRANDS = ["acme", "bolt", "crest", "delta", "echo"]


def write(rows: int, path: Path) -> None:
    rng, row = np.random.default_rng(1), np.arange(rows)
    table = {
        "household": row // 100,
        "trip": row // 5,
        "brand": np.take(BRANDS, row % 5),
        "bought": (rng.integers(5, size=rows // 5).repeat(5) == row % 5).astype(int),
        "price": rng.lognormal(size=rows).round(6),
        "display": rng.integers(2, size=rows),
    }
    shuffled = pyarrow.table(table).take(rng.permutation(rows))
    (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(
        shuffled, path
    )


def measure(path: Path) -> dict[str, float]:
    model, layout, started = jc.Logit("price + display"), jc.ChoiceData, time.perf_counter()
    data = layout.from_long(path, **KEYS)
    read = time.perf_counter()
    model.bind(data)
    return {
        "read s": read - started,
        "bind s": time.perf_counter() - read,
        "peak MB": peak_megabytes(),
    }


if __name__ == "__main__":
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in ("rows.csv", "rows.parquet"):
            for rows in (10**5, 10**6, 10**7):
                in_fresh_process(write, rows, Path(folder, name))
                found[name, rows] = in_fresh_process(measure, Path(folder, name))
    report("reading", pd.DataFrame(found).T.rename_axis(["file", "rows"]))
