"""A progress bar for the long calls of a notebook or a terminal."""

import contextlib
import sys
from collections.abc import Iterator

from parenkf.diagnostics.timing import Progress, silent

_SECONDS_WITHOUT = 1.0  # so that a short call shows nothing


@contextlib.contextmanager
def progress_bar(is_shown: bool) -> Iterator[Progress]:
    """Yield what reports progress. It draws on standard error, if that is a terminal or a notebook's."""
    if not is_shown:
        yield silent
        return
    from tqdm import tqdm

    with tqdm(
        delay=_SECONDS_WITHOUT, leave=False, unit="", disable=False if "ipykernel" in sys.modules else None
    ) as bar:

        def show(phase: str, done: int, total: int) -> None:
            bar.desc, bar.total = phase, total
            bar.update(done - bar.n)

        yield show
