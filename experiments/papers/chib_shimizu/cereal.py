"""Table 3 and Figure 5 of Chib and Shimizu (2023), on the Complete Journey's cereal panel.

Their own panel is not public. Each household's last purchase is held out.
"""

import argparse

import jaxchoice as jc
from experiments.common import ROOT, report
from experiments.papers.chib_shimizu.compare_variants import compare_variants

AT_THE_PAPERS_SIZE = "data.options={households = 180, products = 73}"


def main(small: bool) -> None:
    name = "cereal_180" if small else "cereal"
    config = jc.read_config(ROOT / "configs/cereal.toml", [AT_THE_PAPERS_SIZE] if small else [])
    for result in compare_variants(name, config, held_out=1):
        report(name, result)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--small", action="store_true", help="take 180 households and 73 products, as in the paper"
    )
    main(parser.parse_args().small)
