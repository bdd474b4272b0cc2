#!/usr/bin/env python3
"""The last step of settings.sh: the figures of runs 1, 2, ... beside their settings, with null for one that failed."""

import json
import sys
from pathlib import Path

BULKY = ("settings", "by_rank", "inputs")

runs = []
for number, setting in enumerate(sys.argv[1:], 1):
    path = Path(str(number), "summary.json")
    figures = {k: v for k, v in json.loads(path.read_text()).items() if k not in BULKY} if path.exists() else None
    runs.append({"setting": setting, "figures": figures})
Path("results.json").write_text(json.dumps({"format_version": 1, "runs": runs}, indent=2) + "\n")
sys.exit(any(run["figures"] is None for run in runs))
