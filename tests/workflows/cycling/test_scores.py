"""What a cycling run scores beside its analyses: leads, and observations that it does not assimilate."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.diagnostics.history_plot import history_figure
from parenkf.workflows.plot import Choices, draw

from support import close, line_case, members_in, merged, read, write_netcdf

COUNT = 5
TIME = np.repeat(np.arange(1, COUNT + 1), 12)
X = np.tile(np.arange(12), COUNT)
VALUES = np.random.default_rng(0).standard_normal(len(X))


class Shifting:
    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        state["h"][:] = np.roll(state["h"], round(end - start))


def settings_in(folder, **changes):
    settings = line_case(folder, x=X, time=TIME, value=VALUES)
    settings |= {"model": {"python": Shifting}, "cycle": {"count": COUNT, "steps": 1}, "localization": {"cutoff": 4}}
    return merged(settings, **changes)


def test_leads_are_forecasts_from_the_saved_members(tmp_path):
    changes = {"inflation": {"prior": 1.3}, "observations": {"outlier_sigma": 1.0}}
    parenkf.cycle(settings_in(tmp_path / "plain", **changes))
    cycle = {"leads": 3, "burn_in": 1, "save_every": 1, "save_members": True}
    summary = parenkf.cycle(settings_in(tmp_path, cycle=cycle, **changes))
    assert np.array_equal(*(members_in(folder / "posterior", "h") for folder in (tmp_path, tmp_path / "plain")))
    for lead, scores in enumerate(summary["leads"]["h"], 1):
        starts = range(2, COUNT + 1 - lead)
        saved = [[read(tmp_path / f"posterior/states/{s:06d}/m{k}.nc", "h") for k in range(5)] for s in starts]
        hx = np.hstack(np.roll(saved, lead, axis=2))
        miss = VALUES[2 + lead <= TIME] - hx.mean(0)
        close([scores[key] for key in ("count", "bias", "rms")], [len(miss), miss.mean(), np.mean(miss**2) ** 0.5])
        close(scores["spread"], hx.var(0, ddof=1).mean() ** 0.5)
    assert "leads.pdf" in [path.name for path in draw([tmp_path / "posterior"], Choices(format="pdf"))]


def test_a_resumed_run_has_the_same_scores(tmp_path):
    changes = {"observations": {"withhold": 0.4}, "output": {"hx": True, "impact": True}, "noise": {"sd": {"h": 0.1}}}
    whole = parenkf.cycle(settings_in(tmp_path / "whole", cycle={"leads": 3}, **changes))
    parenkf.cycle(settings_in(tmp_path, cycle={"leads": 3, "count": 3}, **changes))
    resumed = parenkf.cycle(settings_in(tmp_path, cycle={"leads": 3}, **changes), resume=True)
    assert all(whole[key] == resumed[key] for key in ("leads", "withheld", "innovations"))
    for name in ("posterior_hx", "impact", "prior_crps"):
        close(*(read(folder / "posterior/observations.nc", name) for folder in (tmp_path, tmp_path / "whole")), 0)


def test_a_free_run_has_a_history(tmp_path):
    summary = parenkf.cycle(settings_in(tmp_path, observations={"evaluate": ["h"]}))
    mean = np.mean([read(tmp_path / f"prior/m{k}.nc", "h") for k in range(5)], 0)
    misses = VALUES.reshape(COUNT, 12) - [np.roll(mean, k + 1) for k in range(COUNT)]
    close(read(tmp_path / "posterior/history.nc", "innovation_rms"), np.mean(misses**2, 1) ** 0.5)
    close(summary["evaluated"]["h"]["prior_rms"], np.mean(misses**2) ** 0.5)
    assert summary["assimilated"] == 0


def test_a_twins_error_grows_with_the_lead(tmp_path):
    settings = {
        "folder": tmp_path,
        "model": {"name": "lorenz96"},
        "twin": {"members": 20, "error_sd": 1.0},
        "localization": {"cutoff": 12},
        "inflation": {"prior": 1.05},
        "cycle": {"count": 80, "steps": 2, "leads": 4, "burn_in": 20},
        "observations": {"withhold": 0.2},
    }
    summary = parenkf.cycle(settings)
    errors = [scores["rms"] for scores in summary["leads"]["state"]]
    assert errors == sorted(errors) and 1 < errors[0] < 1.1 < errors[-1]
    assert summary["withheld"]["state"]["posterior_spread"] < summary["withheld"]["state"]["prior_spread"]
    parenkf.cycle(merged(settings, localization={"cutoff": 2}, output={"directory": "short"}))
    written = [path.name for path in draw([tmp_path / "posterior", tmp_path / "short"], Choices())]
    row = (tmp_path / "posterior/compared-differences.csv").read_text().splitlines()[-1].split(",")
    assert "compared-leads.png" in written and row[3] == "analysis rmse" and float(row[-2]) > 0


def test_a_parameter_is_drawn_as_its_history_and_noise_only_if_it_is_estimated(tmp_path):
    settings = settings_in(tmp_path, noise={"sd": {"h": 0.1}, "decorrelation": 2, "estimate": False})
    for k in range(5):
        h = read(tmp_path / f"prior/m{k}.nc", "h")
        write_netcdf(tmp_path / f"prior/m{k}.nc", {"x": ("x", np.arange(12.0)), "h": ("x", h), "q": ("", h[0])})
    parenkf.cycle(settings)
    close(
        read(tmp_path / "posterior/history.nc", "analysis_mean_q")[-1], members_in(tmp_path / "posterior", "q").mean()
    )
    titles = [panel.get_title() for panel in history_figure(tmp_path / "posterior").axes]
    assert titles[:3] == ["Spread of h", "The parameter q", "Innovations"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cycle": {"save_members": True}}, "needs cycle.save_every"),
        ({"cycle": {"burn_in": COUNT}}, "cycle.burn_in"),
        ({"cycle": {"leads": 2}, "model": {"python": None, "command": ["true"], "replace_failed": 1}}, "cycle.leads"),
    ],
)
def test_what_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        parenkf.cycle(settings_in(tmp_path, **changes))
