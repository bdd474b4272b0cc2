"""The manual against the product: its configs, commands, links and functions; and its recipes, followed."""

import ast
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

import parenkf
from parenkf.cli.arguments import EXAMPLES, make_parser
from parenkf.config.loading import load_config
from parenkf.observations.quantities.registry import QUANTITIES, quantities_in
from parenkf.observations.table import Status

from support import ROOT, STILL, line_case, merged

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def test_every_config_loads():
    configs = [text for page in PAGES for text in blocks(page, "toml")]
    configs += [path.read_text() for path in ROOT.glob("drivers/**/*.toml")]
    for text in configs:
        if not text.startswith("# pyproject.toml"):
            quantities_in(load_config(tomllib.loads(text)).observations)
    assert len(configs) > 10


def test_every_command_parses():
    lines = [line for page in PAGES for text in blocks(page, "sh") for line in text.replace("\\\n", "").splitlines()]
    commands = [shlex.split(line.split(" > ")[0], comments=True) for line in [*lines, *EXAMPLES.values()]]
    used = {
        make_parser().parse_args(words[words.index("parenkf") + 1 :]).command
        for words in commands
        if "parenkf" in words
    }
    assert used == set(EXAMPLES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert page.name in ("README.md", "index.md") or f"]({page.name})" in (ROOT / "docs/index.md").read_text()


def test_every_quantity_and_status_is_described():
    assert [name for name in QUANTITIES if f"`{name}`" not in (ROOT / "docs/quantities.md").read_text()] == []
    assert [
        fate for fate in Status if f"`{fate.name.lower()}`" not in (ROOT / "docs/observations.md").read_text()
    ] == []


def test_every_function_that_is_named_exists():
    pages = "".join((ROOT / "docs" / name).read_text() for name in ("equations.md", "contributing.md"))
    listed = re.findall(r"`(\S+\.py): (\w+)`", pages)
    absent = [pair for pair in listed if f"def {pair[1]}(" not in (ROOT / "parenkf" / pair[0]).read_text()]
    assert len(listed) > 45 and absent == []


def test_the_three_recipes(tmp_path):
    shutil.copytree(ROOT / "parenkf", tmp_path / "parenkf")
    script = ["import pathlib, numpy as np, parenkf", "from support import EAST, NORTH, observe, three_members"]
    script.append(f"assert parenkf.__file__.startswith({str(tmp_path)!r})")
    recipes = blocks(ROOT / "docs/contributing.md", "python")
    for number, (new_file, entry, test) in enumerate(zip(*[iter(recipes)] * 3, strict=True)):
        (tmp_path / new_file.split()[1]).write_text(new_file)
        path, registry, importing, line = re.fullmatch(r"# (\S+), in (\w+)\n(.*)\n\n.(.*).\n", entry).groups()
        text, count = re.subn(
            rf"^{registry}\b.*\n", rf"{importing}\n\g<0>{line},\n", (tmp_path / path).read_text(), flags=re.M
        )
        assert count == 1
        (tmp_path / path).write_text(text)
        function = ast.parse(test).body[0]
        script += [test, f"{function.name}({f'pathlib.Path({str(number)!r}).absolute()' * len(function.args.args)})"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT / "tests")])}
    subprocess.run([sys.executable, "-c", "\n".join(script)], cwd=tmp_path, env=environment, check=True)
    assert len(recipes) == 9


def test_the_python_page_runs_and_describes_every_argument(tmp_path, monkeypatch):
    page = ROOT / "docs/python.md"
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["summary"]["parameters"]["level"]["posterior_mean"] == pytest.approx(2, abs=0.01)
    assert [name for name in parenkf.__all__ if f"`{name}`" not in page.read_text()] == []
    kalman = parenkf.KalmanFilter
    by_section = {
        "Data in memory": [parenkf.analyze],
        "Files": [parenkf.analyze_files, parenkf.cycle, parenkf.calibrate],
        "The Kalman filter": [kalman, kalman.forecast, kalman.analyze],
    }
    for title, functions in by_section.items():
        table = re.search(rf"## {title}\n.*?\n\| Argument.*?\n\n", page.read_text() + "\n", re.S)[0]
        listed = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", table, re.M))))
        arguments = {function: inspect.signature(function).parameters.keys() - {"self"} for function in functions}
        assert listed == set().union(*arguments.values())
        for function, names in arguments.items():
            described = re.findall(r"`(\w+)`|(\w+)(?=(?:, \w+)*: )", function.__doc__)
            assert names <= {"".join(name) for name in described}
    assert f"`plot({', '.join(list(inspect.signature(parenkf.Result.plot).parameters)[1:])})`" in page.read_text()


@pytest.mark.parametrize("page, name", [("series.md", "analyze_series"), ("fit.md", "fit")])
def test_the_other_pages_describe_every_argument(page, name):
    table = re.search(r"\n\| Argument.*?\n\n", (ROOT / "docs" / page).read_text(), re.S)[0]
    listed = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", table, re.M))))
    assert listed == inspect.signature(getattr(parenkf, name)).parameters.keys()


def test_every_key_of_a_summary_is_described(tmp_path):
    settings = line_case(tmp_path, variable=["h", "h", "q"])
    settings["observations"] |= {"evaluate": ["q"]}
    prior = {"mean": 0.0, "sd": 1.0}
    with_model = settings | STILL | {"parameters": {"a": prior, "b": prior}}
    summaries = [
        parenkf.analyze_files(merged(settings, output={"influence": True, "impact": True})),
        parenkf.cycle(merged(with_model, cycle={"leads": 1, "smoother_lag": 1}), overwrite=True),
        parenkf.calibrate(with_model, overwrite=True),
        parenkf.analyze_files(merged(settings, series={"by": "time"}), overwrite=True),
    ]
    keys = {key for own in summaries for part in (own, own["innovations"]["h"], own["by_rank"][0]) for key in part}
    assert [key for key in keys if f"`{key}`" not in (ROOT / "docs/summary.md").read_text()] == []
