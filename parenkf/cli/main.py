"""The `parenkf` command."""

import atexit
import contextlib
import gc
import io
import logging
import os
import sys
import time
from collections.abc import Sequence

from parenkf.cli.arguments import make_parser
from parenkf.errors import InputError, RunError, log, news


def _send_warnings(speaks: bool) -> None:
    handler = logging.StreamHandler() if speaks else logging.NullHandler()
    handler.setFormatter(logging.Formatter("parenkf: warning: %(message)s"))
    log.handlers = [handler]
    news.handlers = [logging.StreamHandler()] if speaks else []
    news.setLevel(logging.INFO)
    log.propagate = False


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy starts a thread for each core, on every rank
    gc.set_threshold(200_000)  # the imports make many objects and no garbage
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a batch job's locale may know only ASCII
    from parenkf.parallel.launch import guarded, join_world, launched_as

    speaks = launched_as()[1] == 0
    with contextlib.ExitStack() as quiet:
        if not speaks:
            nowhere = quiet.enter_context(open(os.devnull, "w"))
            quiet.enter_context(contextlib.redirect_stdout(nowhere))
            quiet.enter_context(contextlib.redirect_stderr(nowhere))
        options = make_parser().parse_args(arguments)
    try:
        from parenkf.cli import commands

        launched = join_world(needed=options.command not in commands.SERIAL)
        speaks = launched.is_root and speaks
        _send_warnings(speaks)
        with guarded(launched.comm) as world:
            if speaks or options.command not in commands.SERIAL:
                getattr(commands, options.command)(options, world)
    except (InputError, RunError) as error:
        if speaks:
            print(f"parenkf: error: {error}", file=sys.stderr, flush=True)
        elif launched_as()[0] > 1:
            time.sleep(1)  # a launcher may end all ranks when the first one exits, before rank 0 has spoken
        return error.exit_status
    except KeyboardInterrupt:
        print("parenkf: interrupted", file=sys.stderr)
        return 130
    return 0
