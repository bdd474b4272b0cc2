import re
import subprocess
import sys

import pytest

from support import ROOT


@pytest.mark.slow
def test_damaged_files_are_read_or_refused_in_words(tmp_path):
    """In a process of its own, which the driver caps in time and memory."""
    command = [sys.executable, ROOT / "drivers/fuzz.py", tmp_path, "--count=300"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    refusals = [int(count) for count in re.findall(r"(\d+) of 300 refused", done.stdout)]
    assert len(refusals) == 5 and all(0 < count < 300 for count in refusals)
