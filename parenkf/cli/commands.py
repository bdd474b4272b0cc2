"""Each command: its options in, its words out. Imports wait, so that a command loads only what it uses."""

import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from parenkf.cli.display import ProgressDisplay, closing_table
from parenkf.config.loading import config_text, load_config, parse_override
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Progress, Stopwatch, silent
from parenkf.errors import InputError
from parenkf.parallel.world import World

SERIAL = ("example", "init", "plot", "submit")


def _config(options: Namespace, world: World) -> Config:
    return world.from_root(lambda: load_config(options.config, options.set))


def _progress(world: World) -> Progress:
    return ProgressDisplay() if world.is_root else silent


def _say(world: World, text: object) -> None:
    if world.is_root:
        print(text, flush=True)


def analyze(options: Namespace, world: World) -> None:
    """Make one analysis, and print its closing table."""
    from parenkf.workflows.analyze import run_analysis

    _say(
        world,
        closing_table(run_analysis(world, _config(options, world), Stopwatch(_progress(world)), options.overwrite)),
    )


def forecast(options: Namespace, world: World) -> None:
    """Advance all members, one of them, or one task of a submitted cycle."""
    from parenkf.workflows.cycling.forecast_jobs import run_task
    from parenkf.workflows.forecast import forecast_all, forecast_one
    from parenkf.workflows.forecasting.experiment import Experiment

    config = _config(options, world)
    clock = Stopwatch(_progress(world))
    if options.cycle and not options.member:
        raise InputError("--cycle needs --member")
    if options.cycle:
        with contextlib.closing(Experiment(world, config, cycling=True)) as experiment:
            _say(world, run_task(experiment, options.cycle, options.member))
    elif options.member:
        _say(world, f"Result: {forecast_one(world, config, options.member, clock, options.overwrite)}")
    else:
        _say(world, closing_table(forecast_all(world, config, clock, options.overwrite)))


def _run_in_steps(run: Callable[..., dict[str, Any]], step: str, options: Namespace, world: World) -> None:
    flags = {name: getattr(options, name) for name in ("overwrite", "resume", "stop_after", "from_forecasts")}
    summary = run(world, _config(options, world), _progress(world), **flags)
    if "stopped_at" in summary:
        _say(world, f"Stopped after {step} {summary['stopped_at']}; --resume goes on from there")
    else:
        _say(world, closing_table(summary))


def cycle(options: Namespace, world: World) -> None:
    """Run or resume a cycling run, and print its closing table."""
    from parenkf.workflows.cycle import run_cycles

    _run_in_steps(run_cycles, "cycle", options, world)


def calibrate(options: Namespace, world: World) -> None:
    """Run or resume a calibration, and print its closing table."""
    from parenkf.workflows.calibrate import run_calibration

    _run_in_steps(run_calibration, "iteration", options, world)


def perturb(options: Namespace, world: World) -> None:
    """Make an ensemble from one state."""
    from parenkf.workflows.perturb import perturb_file

    config = _config(options, world)
    perturb_file(world, config, options.members, Stopwatch(_progress(world)), options.overwrite)
    _say(world, f"Results: {config.output.directory / 'members'}")


def init(options: Namespace, world: World) -> None:
    """Print a config for some files."""
    from parenkf.cli.suggest import suggest_config

    print(suggest_config(options.files, options.grid, options.observations))


def check(options: Namespace, world: World) -> None:
    """Print what a run would make of a config."""
    from parenkf.workflows.check import check_config

    config = _config(options, world)
    for line in check_config(world, config, options.ranks or world.size, options.memory, options.checked_for):
        _say(world, line)


def tune(options: Namespace, world: World) -> None:
    """Print a config with better settings, and the evidence on standard error."""
    from parenkf.config.editing import changed_text
    from parenkf.diagnostics.figures import check_new_figure, save_new
    from parenkf.diagnostics.tuning_plot import FACTORS, tuning_figure
    from parenkf.engine.warnings import stop_if_strict
    from parenkf.workflows.tune import tune
    from parenkf.workflows.tuning.evidence import evidence

    if options.plot:
        world.from_root(lambda: check_new_figure(options.plot))
    configs = world.from_root(lambda: [load_config(path, options.set) for path in (options.config, *options.more)])
    text = world.from_root(lambda: config_text(options.config))
    tuned = tune(world, configs, _progress(world), FACTORS if options.plot else (0.5, 2.0))
    stop_if_strict(world, configs[0].output)
    if world.is_root:
        print(evidence(tuned, configs[0], len(configs)), file=sys.stderr, flush=True)
        print(
            changed_text(changed_text(text, dict(map(parse_override, options.set))), tuned.changes).rstrip(), flush=True
        )
    if options.plot and tuned.curves:
        world.from_root(lambda: save_new(tuning_figure(tuned.curves), options.plot))


def compile(options: Namespace, world: World) -> None:
    """Fill the cache of kernels."""
    from parenkf.kernels.compiler.jit import cache_folder
    from parenkf.workflows.precompile import compile_kernels

    if cache_folder() is None:
        raise InputError("no folder for compiled kernels can be written; name one in PARENKF_CACHE")
    if options.set and not options.config:
        raise InputError("--set needs a CONFIG")
    _progress(world)  # which says when it is compiling
    compile_kernels(world, _config(options, world) if options.config else None)
    _say(world, f"The kernels are in {cache_folder()}")


def _draw_if_able(folder: Path) -> str:
    from parenkf.workflows.plot import Choices, draw

    try:
        return "\n".join(f"Figure: {path}" for path in draw([folder], Choices()))
    except InputError as error:
        return f"No figure: {error}"


def plot(options: Namespace, world: World) -> None:
    """Draw some runs, and name the files."""
    from parenkf.workflows.plot import Choices, draw

    for path in draw(
        options.runs, Choices(options.series, options.variable, options.level, options.type, options.format)
    ):
        print(f"{'Table' if path.suffix == '.csv' else 'Figure'}: {path}", flush=True)


def demo(options: Namespace, world: World) -> None:
    """Run and draw a short twin experiment."""
    from parenkf.cli.demo import verdict, write_demo
    from parenkf.workflows.cycle import run_cycles

    config = world.from_root(lambda: write_demo(options.directory, options.overwrite))
    _say(world, "A twin experiment with the Held-Suarez atmosphere.")
    summary = run_cycles(world, config, _progress(world), overwrite=options.overwrite)
    folder = config.output.directory
    _say(world, closing_table(summary))
    _say(world, world.from_root(lambda: f"\n{verdict(folder, summary)}\n{_draw_if_able(folder)}"))


def example(options: Namespace, world: World) -> None:
    """Write the files of a tutorial, and name them."""
    from parenkf.cli.example import write_example

    print("\n".join(f"Wrote {path}" for path in write_example(options.name, Path())))


def submit(options: Namespace, world: World) -> None:
    """Submit or print the jobs that a cycling run still needs."""
    from parenkf.workflows.submit import Chain, Site

    arguments = [os.path.abspath(options.config), *(f"--set={setting}" for setting in options.set)]
    chain = Chain(
        _config(options, world),
        arguments,
        Site(options.ranks, options.mpi, options.forecast_option, options.analysis_option),
    )
    jobs = list(chain.jobs(options.cycles))
    if options.print:
        print(chain.as_script(jobs))
        return
    for title, number in chain.submit(jobs):
        print(f"{title}: job {number}", flush=True)
    print(f"Logs: {chain.output / 'slurm'}" if jobs else "Nothing is missing: the run is complete")


def bench(options: Namespace, world: World) -> None:
    """Time the scaling cases."""
    from parenkf.workflows.bench.scaling import BenchCase, run_benchmark

    def report(run: dict[str, Any]) -> None:
        seconds = ", ".join(f"{name} {value:.2f}" for name, value in run["seconds"].items())
        balance = max(run["pairs"]) * run["ranks"] / sum(run["pairs"])
        _say(
            world,
            f"{run['series']} {run['case']} on {run['ranks']}: {seconds} s; busiest rank {balance:.2f} of the mean"
            + (f"; limited by {run['limited_by']}" if run["limited_by"] else ""),
        )

    folder = options.directory.absolute()
    cases = [*map(BenchCase, options.truncation), *(BenchCase(size, is_ocean=True) for size in options.ocean)] or [
        BenchCase(51)
    ]
    path = run_benchmark(world, folder, cases, options.members, options.ranks, options.weak, options.forecast, report)
    _say(world, f"Results: {path}")
    if not options.ranks:  # the tasks of an array leave this to the step that collects them
        _say(world, world.from_root(lambda: _draw_if_able(folder)))
