"""Usage: python -m experiments.recovery [FAMILY ...]"""

import sys
from importlib import import_module

import pandas as pd

from experiments.common import OUT, report
from experiments.recovery.study import coverage, estimates, misses
from jaxchoice.data.writing import write_table

FAMILIES = "logit", "consideration", "screening", "eba", "blp", "probit", "clustered"

for family in sys.argv[1:] or FAMILIES:
    table = pd.concat(map(estimates, import_module(f"experiments.recovery.{family}").CASES))
    report(f"recovery_{family}_by_case", coverage(table, ["case", "group"]))
    report(f"recovery_{family}", coverage(table))
    write_table(table, OUT / f"recovery_{family}_estimates.csv")
    print(*misses(table) or [f"The {family} family meets every target."], sep="\n")
