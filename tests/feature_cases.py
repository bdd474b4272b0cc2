"""A small problem on a line, and sets of features in which every pair that is allowed comes together."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np

import parenkf
from parenkf.config.loading import load_config
from parenkf.errors import Warnings
from parenkf.scheme.features import conflicts_in

from support import Still, contents_of, members_in, merged, read, write_csv, write_netcdf

MEMBERS, COLUMNS, LEVELS = 12, 14, np.array([1.0, 2.0, 3.0])
METHODS = ("ensrf", "enkf", "double-enkf", "rhf", "qceff", "letkf", "denkf", "batch-enkf", "etkf", "enoi")
_CUTOFF = {"cutoff": 4.5}
_VERTICAL = {"vertical_cutoff": 3.1, "surface_level": 0.0}
FEATURES = {
    **{name: {"filter": {"method": name}} for name in METHODS},
    "enoi": {"filter": {"method": "enoi"}, "ensemble": {"background": "centre.nc"}},
    "cutoff": {"localization": _CUTOFF},
    "vertical": {"localization": _VERTICAL},
    "modes": {"localization": _VERTICAL | {"vertical_modes": 2}},
    "updates": {"localization": {"updates": {"q": ["q"]}}},
    "stride": {"localization": _CUTOFF | {"stride": 2}},
    "sampling_error": {"localization": {"sampling_error_correction": True}},
    "threshold": {"localization": _CUTOFF | {"adaptive_threshold": 4}},
    "cap": {"localization": _CUTOFF | {"max_observations": 3}},
    "correlation": {"localization": {"correlation": 1.3}},
    "recomputed": {"filter": {"priors": "recomputed"}},
    "rotate": {"filter": {"rotate": True}},
    "prior": {"inflation": {"prior": 1.2}},
    "posterior": {"inflation": {"posterior": 1.1}},
    "rtps": {"inflation": {"rtps": 0.5}},
    "rtpp": {"inflation": {"rtpp": 0.3}},
    "adaptive": {"inflation": {"adaptive": True, "initial": 1.3}},
    "additive": {"inflation": {"additive": 0.1}},
    "only_updated": {"inflation": {"only_updated": True}},
    "static": {"ensemble": {"static": ["static/*.nc"], "static_weight": 0.4}},
    "formula": {"covariance": {"sd": {"q": 0.3}, "length": 1e7}},
    "recentre": {"ensemble": {"recentre": "centre.nc"}},
    "logarithms": {"ensemble": {"logarithms": ["q"]}},
    "parameters": {
        "parameters": {"rate": {"low": 0.0, "high": 1.0}},
        "ensemble": {"parameter_values": "parameters.csv"},
        "model": {"python": Still},
        "cycle": {"count": 1, "steps": 1},
    },
    "bounds": {"bounds": {"q": [0.0, 3.9], "s": [-1.9, np.inf]}},
    "correlated_errors": {"observations": {"correlations": "pairs.csv"}},
    "k_factor": {"observations": {"k_factor": 1.0}},
    "influence": {"output": {"influence": True}},
    "impact": {"output": {"impact": True}, "observations": {"evaluate": ["hidden"]}},
    "memory": {"ensemble": {"memory_mb": 0.002}},
}
_MOST_AT_ONCE = 7


def _arrays(with_parameter):
    """The elements are q by level and column, then s, and then any parameter."""
    generator = np.random.default_rng(3)
    count = COLUMNS * (len(LEVELS) + 1)
    elements = SimpleNamespace(
        x=np.tile(np.arange(COLUMNS, dtype=float), len(LEVELS) + 1),
        level=np.repeat([*LEVELS, 0.0], COLUMNS),
        name=np.repeat(["q"] * len(LEVELS) + ["s"], COLUMNS),
    )

    def states(number):
        noise = 0.6 * generator.standard_normal((number, count)) + 0.5 * generator.standard_normal((number, 1))
        return np.where(elements.name == "q", 2 * np.exp(0.3 * noise), noise)

    x, static, (centre,) = states(MEMBERS), states(5), states(1)
    kind = np.array(["q", "q", "s", "q", "hidden", "s", "q", "q", "hidden", "s", "q", "s", "hidden"])
    name = np.where(kind == "s", "s", "q")
    own = SimpleNamespace(kind=kind, name=name, x=generator.uniform(0, 6.5, len(kind)))
    own.level = np.where(name == "s", 0.0, generator.uniform(1, 3, len(kind)))
    own.value = np.where(name == "s", 0, 2) + 0.5 * generator.standard_normal(len(kind))
    own.sd = generator.uniform(0.3, 0.6, len(kind))
    across, up = (
        np.maximum(1 - np.abs(a[:, None] - b), 0) for a, b in ((own.x, elements.x), (own.level, elements.level))
    )
    h = across * up
    correlations = np.eye(len(kind))
    correlations[:3, :3] = [[1, 0.5, 0.2], [0.5, 1, 0], [0.2, 0, 1]]
    rate = 1 / (1 + np.exp(-2 * x[:, -COLUMNS:].mean(1) - 0.3 * generator.standard_normal(MEMBERS)))
    if with_parameter:
        elements = SimpleNamespace(
            **{key: np.append(own, "rate" if key == "name" else np.nan) for key, own in vars(elements).items()}
        )
        x, h = np.column_stack([x, rate]), np.pad(h, ((0, 0), (0, 1)))
        static, centre = np.pad(static, ((0, 0), (0, 1)), constant_values=0.5), np.append(centre, 0.5)
    return SimpleNamespace(
        x=x, static=static, centre=centre, elements=elements, observations=own, h=h, correlations=correlations
    )


def arrays_for(settings):
    return _arrays("parameters" in settings)


def write_inputs(folder):
    case = _arrays(with_parameter=True)
    states = {f"prior/m{k:02d}": x for k, x in enumerate(case.x)} | {
        f"static/s{k}": x for k, x in enumerate(case.static)
    }
    for name, state in (states | {"centre": case.centre}).items():
        q, s = np.split(state[:-1].reshape(-1, COLUMNS), [-1])
        grid = {"x": ("x", np.arange(float(COLUMNS))), "level": ("level", LEVELS)}
        write_netcdf(folder / f"{name}.nc", grid | {"q": ("level x", q), "s": ("x", s[0])})
    own = case.observations
    columns = {"variable": own.kind, "x": own.x, "level": np.where(own.name == "s", np.nan, own.level), "time": 1}
    write_csv(folder / "obs.csv", columns | {"value": own.value, "error_sd": own.sd})
    write_csv(folder / "pairs.csv", {"first": [1, 1], "second": [2, 3], "correlation": [0.5, 0.2]})
    write_csv(folder / "parameters.csv", {"member": 1 + np.arange(MEMBERS), "rate": case.x[:, -1]})


def settings_of(names):
    plain = {
        "ensemble": {"files": "prior/*.nc", "variables": ["q", "s"]},
        "observations": {"files": "obs.csv", "variables": {"hidden": "q"}},
    }
    return functools.reduce(lambda settings, name: merged(settings, **FEATURES[name]), names, plain)


def is_allowed(names):
    if len(set(names) & set(METHODS)) > 1:
        return False
    with Warnings(held=True):
        return not any(conflicts_in(load_config(settings_of(names))))


@functools.cache
def allowed_pairs():
    """Two features that need another method than the default come together under that method."""
    return [pair for pair in itertools.combinations(FEATURES, 2) if _with_a_method(pair)]


def _with_a_method(names):
    methods = [name for name in names if name in METHODS] or METHODS
    return [method for method in methods if is_allowed({*names, method})]


@functools.cache
def feature_sets():
    """Each set grows from a pair that no earlier set has, by the features that add most such pairs."""
    generator = np.random.default_rng(0)
    waiting = {frozenset(pair) for pair in allowed_pairs()}
    sets = []
    for pair in (allowed_pairs()[k] for k in generator.permutation(len(allowed_pairs()))):
        if frozenset(pair) not in waiting:
            continue
        names = {*pair, str(generator.choice(_with_a_method(pair)))}
        while len(names) < _MOST_AT_ONCE:
            gains = {
                new: sum({new, name} in waiting for name in names)
                for new in FEATURES
                if new not in {*names, "recentre"}
            }
            best = next((new for new in sorted(gains, key=gains.get, reverse=True) if is_allowed({*names, new})), None)
            if not gains.get(best):
                break
            names.add(best)
        # Recentring hides the mean's increment, so beside it no other pair counts as tried.
        pairs = map(frozenset, itertools.combinations(names, 2))
        waiting -= {own for own in pairs if "recentre" in own or "recentre" not in names}
        sets.append(tuple(name for name in FEATURES if name in names))
    return sets


def run_with(names, folder, output, comm=None):
    """Return the summary."""
    settings = merged(settings_of(names), output={"directory": str(output)}) | {"folder": str(folder)}
    return (parenkf.cycle if "parameters" in names else parenkf.analyze_files)(settings, comm=comm, overwrite=True)


def posterior_in(output):
    members = [members_in(output, name) for name in ("q", "s")]
    table = output / "parameters.csv"
    rate = [np.loadtxt(table, delimiter=",", skiprows=1)[-MEMBERS:, -1]] if table.exists() else []
    return np.hstack([own.reshape(len(own), -1) for own in members + rate])


def column_in(output, name):
    return read(output / "observations.nc", name)


def bits_in(output):
    return {name: content for name, content in contents_of(output).items() if not isinstance(name, str)}
