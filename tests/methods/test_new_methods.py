"""A method's own equations are run, whatever it has in common with another."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.methods.denkf import denkf
from parenkf.methods.registry import METHODS
from parenkf.methods.steps import regression

from support import close

PRIOR = np.array([[-1.0], [0.0], [1.0]])
ONE = {"x": 0, "value": 2, "error_sd": 1}


def analysed(method, **arguments):
    return parenkf.analyze(PRIOR, ONE, coords={"x": [0]}, method=method, **arguments).ensemble


@pytest.mark.parametrize("name", ["ensrf", "enkf", "rhf"])
@pytest.mark.parametrize("cutoff", [None, 5])
def test_a_serial_method_made_from_the_entry_of_a_compiled_one(monkeypatch, name, cutoff):
    own = METHODS[name]._replace(equations=lambda prior, value, variance: regression(prior, 3 * prior + 1))
    monkeypatch.setitem(METHODS, name, own)
    close(analysed(name, cutoff=cutoff), 3 * PRIOR + 1)


def test_a_local_one(monkeypatch):
    monkeypatch.setitem(METHODS, "letkf", METHODS["letkf"]._replace(equations=lambda scaled: denkf(scaled)))
    close(analysed("letkf", cutoff=5), 1 + 0.75 * PRIOR)


@pytest.mark.parametrize(
    "name", [name for name, method in METHODS.items() if method.serial and not method.batch_equations]
)
def test_one_without_equations_for_a_batch_is_refused_it(name):
    with pytest.raises(InputError, match="no equations for a batch"):
        analysed(name, settings={"filter": {"correlated": "batch"}})


def test_an_option_is_refused_or_idle_with_a_method_that_lacks_it():
    with pytest.raises(InputError, match="filter.alpha is for 'enoi', not filter.method = 'ensrf'"):
        analysed("ensrf", settings={"filter": {"alpha": 0.5}})
    with pytest.raises(InputError, match="filter.error_covariance = 'ensemble' cannot be used"):
        analysed("batch-enkf", settings={"filter": {"error_covariance": "ensemble", "perturb": False}})
    result = parenkf.analyze(PRIOR, ONE, coords={"x": [0]}, settings={"filter": {"truncation": 0.5}})
    assert "filter.truncation has no effect" in result.summary["warnings"][0]
