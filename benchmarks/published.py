"""The counts that Ferrandi and Hochstenbach published."""

import csv
from pathlib import Path

RULES = ("bb1", "bb2", "abb", "hbb", "ahbb")
TOLERANCE = 1e-6


def step_counts():
    """`{(problem, n): {rule: (iterations, evaluations)}}`."""
    lines = Path(__file__).with_name("published_step_counts.csv").read_text("utf-8").splitlines()
    return {
        (row["problem"], int(row["n"])): {
            rule: (int(row[f"it_{rule}"]), int(row[f"nfe_{rule}"])) for rule in RULES
        }
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
    }
