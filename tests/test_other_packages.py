"""Parts from other packages. The package here is made of the examples in docs/extending.md."""

import json
import re
import sys
import tomllib

import numpy as np
import pytest

import parenkf
from parenkf import InputError, entry_points
from parenkf.cli.main import main
from parenkf.storage.formats import registry

import oracles
from support import ROOT, STILL, close, merged, run, write_toml

PAGE = (ROOT / "docs/extending.md").read_text()
X = np.arange(12.0)
PRIOR = 8 + np.random.default_rng(0).standard_normal((5, 12))
WATER = 1.0 * (X != 4)


def install(folder, name, source, groups):
    (folder / f"{name}-1.dist-info").mkdir(parents=True)
    (folder / f"{name}-1.dist-info/METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
    lines = (f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in own.items()) for group, own in groups.items())
    (folder / f"{name}-1.dist-info/entry_points.txt").write_text("".join(lines))
    (folder / f"{name}.py").write_text(source)


def forget_the_packages():
    for function in (entry_points._listed, entry_points._loaded, registry._of_other_packages):
        function.cache_clear()
    sys.modules.pop("lakes", None)


@pytest.fixture
def settings(tmp_path, monkeypatch):
    groups = tomllib.loads(re.findall(r"```toml\n(.*?)```", PAGE, re.S)[0])["project"]["entry-points"]
    install(tmp_path / "site", "lakes", "\n\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)), groups)
    monkeypatch.syspath_prepend(tmp_path / "site")
    forget_the_packages()
    (tmp_path / "prior").mkdir()
    for k, values in enumerate(PRIOR):
        np.array([X, WATER, values], ">f8").tofile(tmp_path / f"prior/m{k}.raw")
        (tmp_path / f"prior/m{k}.json").write_text(json.dumps(["x", "water", "tw"]))
    (tmp_path / "buoys.txt").write_text("BUOYS\n2 9\n7 7.5\n")
    yield {"ensemble": {"files": "prior/m*", "variables": ["tw"]}, "observations": {"files": "buoys.txt"}}
    forget_the_packages()


def members_in(folder):
    paths = sorted(folder.glob("*.raw"))
    assert all(path.with_suffix(".json").is_file() for path in paths)
    return np.array([np.fromfile(path, ">f8")[-12:] for path in paths])


EXPECTED = np.where(WATER, oracles.serial(PRIOR, PRIOR[:, [2, 7]], [9, 7.5], [0.5, 0.5]), PRIOR)
COPYING = {
    "command": ["sh", "-c", 'cp "${0%.raw}".raw "$1" && cp "${0%.raw}".json "${1%.raw}".json', "{input}", "{output}"]
}
FAILING_ONCE = ["sh", "-c", f'test "$2" != 2 && {COPYING["command"][2]}', "{input}", "{output}", "{member}"]


@pytest.mark.parametrize(
    ("command", "changes"),
    [
        ("analyze", {}),
        ("cycle", STILL | {"model": {"python": "support:Still"}}),
        ("cycle", STILL | {"model": COPYING | {"input": "start.raw", "output": "end.raw"}}),
    ],
)
def test_a_reader_a_format_of_two_files_and_a_convention(tmp_path, settings, command, changes):
    config = str(write_toml(tmp_path / "run.toml", merged(settings, **changes)))
    assert main(["check", config]) == main([command, config]) == main([command, config, "--overwrite"]) == 0
    close(members_in(tmp_path / "posterior/members"), EXPECTED)
    close(members_in(tmp_path / "prior"), PRIOR, 0)


def test_the_other_commands_keep_a_members_files_together(tmp_path, settings):
    config = str(write_toml(tmp_path / "run.toml", merged(settings, model=COPYING, forecast={"steps": 1})))
    assert main(["forecast", config, "--member", "3"]) == 0
    close(members_in(tmp_path / "posterior/members"), PRIOR[2:3], 0)
    one = ["--set=ensemble.files=prior/m0.raw", "--set=noise.sd.tw=0.1", "--set=output.directory=new"]
    assert main(["perturb", config, "--members", "4", *one]) == 0
    close(members_in(tmp_path / "new/members").mean(0), PRIOR[0])
    lossy = merged(settings, model={"command": FAILING_ONCE, "replace_failed": 1}, cycle=STILL["cycle"])
    assert parenkf.cycle(lossy | {"folder": tmp_path}, overwrite=True)["replaced"]
    assert len(members_in(tmp_path / "posterior/members")) == 5
    (tmp_path / "mine/members").mkdir(parents=True)
    (tmp_path / "mine/members/m1.json").write_text("mine")
    assert main(["check", config, "--set=output.directory=mine"]) == 2


def test_a_random_method_with_an_option_gives_the_same_bits_on_three_ranks(tmp_path, settings):
    method = {"method": "damped", "options": {"share": 0.5}}
    config = write_toml(tmp_path / "run.toml", merged(settings, filter=method, localization={"cutoff": 2.0}))
    parenkf.analyze_files(config)
    alone = members_in(tmp_path / "posterior/members")
    gain = 0.5 / (1 + 0.25 / PRIOR[:, 2].var(ddof=1))
    close(alone[:, 2].mean(), PRIOR[:, 2].mean() + gain * (9 - PRIOR[:, 2].mean()))
    assert np.ptp(alone[:, 2] - (1 - gain) * PRIOR[:, 2]) > 0.01
    run("analyze", config, "--overwrite", ranks=3, env={"PYTHONPATH": f"{tmp_path / 'site'}:{ROOT}"})
    close(members_in(tmp_path / "posterior/members"), alone, 0)
    with pytest.raises(InputError, match="filter.options do not suit .* 'shore'"):
        parenkf.analyze_files(merged(settings, filter={"method": "damped", "options": {"shore": 1}}))


def test_a_local_method_is_told_its_place(settings):
    observations = {"x": [2, 7], "value": [9, 7.5], "error_sd": 0.5}
    found, kalman = (
        parenkf.analyze(PRIOR, observations, coords={"x": X}, method=name, cutoff=5).ensemble
        for name in ("local-mean", "letkf")
    )
    close(found - PRIOR, np.tile((kalman - PRIOR).mean(0) * (X < 6), (5, 1)))


def test_one_that_cannot_be_loaded_is_named_and_stops_only_a_run_that_needs_it(tmp_path, settings):
    groups = {group: {"broken": "broken"} for group in entry_points._NEEDED}
    install(tmp_path / "site", "broken", "import no_such_library", groups)
    forget_the_packages()
    warnings = parenkf.analyze_files(settings | {"folder": tmp_path})["warnings"]
    assert len(warnings) == 3 and all("'broken'" in own and "no_such_library" in own for own in warnings)
    close(members_in(tmp_path / "posterior/members"), EXPECTED)
    with pytest.raises(InputError, match="'broken'.*no_such_library"):
        parenkf.analyze_files(merged(settings, filter={"method": "broken"}))


def test_a_fault_within_one_is_blamed_on_it(tmp_path, settings):
    (tmp_path / "buoys.txt").write_text("BUOYS\n2 nine\n")
    with pytest.raises(InputError, match="the plug-in 'buoys' .* cannot read .*buoys.txt: ValueError"):
        parenkf.analyze_files(settings | {"folder": tmp_path})
