"""Groups a table with Polars, again and again: polars_queries.py ROWS QUERIES"""

import sys

import polars as pl  # type: ignore[import-not-found, unused-ignore]

rows, queries = map(int, sys.argv[1:])
table = pl.select(value=pl.int_range(rows)).with_columns(key=pl.col("value") % 16)
for _ in range(queries):
    sums = table.lazy().filter(pl.col("key") != 0).group_by("key").agg(pl.sum("value")).collect()
    if sums.height != 15:
        sys.exit(f"wrong result:\n{sums}")
