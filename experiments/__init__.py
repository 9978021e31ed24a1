"""The papers' studies, the recovery study and the benchmarks.

Run one from the top of a clone, as in `python -m experiments.papers.nibbering.fifty_outcomes`.
"""
