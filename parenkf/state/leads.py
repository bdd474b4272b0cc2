"""Forecasts that give their start and their lead, as those of learned models do. They are valid at the sum."""

from typing import NamedTuple

from parenkf.state.catalog import Catalog, Variable
from parenkf.state.clock import names_a_date, seconds_per_unit

VALID_TIME = "valid_time"
_CF_LEAD = "forecast_period"
_CF_START = "forecast_reference_time"
_LEAD_NAMES = ("lead_time", "prediction_timedelta", "step", _CF_LEAD)


class StartAndLead(NamedTuple):
    """Two coordinates: a date, and a duration."""

    start: Variable
    lead: Variable

    def valid_time(self) -> Variable:
        """Return their sum as a coordinate, in the units of the start. Only one of them may have several values."""
        start, lead = self
        calendar = start.text("calendar")
        factor = seconds_per_unit(lead.text("units"), calendar) / seconds_per_unit(start.text("units"), calendar)
        dims = start.long_dims + lead.long_dims
        values = start.values.astype(float).squeeze() + factor * lead.values.astype(float).squeeze()
        attrs = {key: start.attrs[key] for key in ("units", "calendar") if key in start.attrs}
        return Variable.of(VALID_TIME, dims, values, standard_name="time", **attrs)


def _is_lead(variable: Variable, catalog: Catalog) -> bool:
    """A model's restart may call its time step `step` too, but that is no coordinate."""
    units = variable.text("units")
    if names_a_date(units) or not seconds_per_unit(units, "") > 0 or variable.file.is_grid:
        return False
    listed = (other.text("coordinates").split() for other in catalog.values())
    return variable.dims == (variable.name,) or any(variable.name in names for names in listed)


def start_and_lead(catalog: Catalog) -> StartAndLead | None:
    """Return the start and the lead, if the catalog has both and does not state its valid time itself."""
    lead = next((catalog[name] for name in _LEAD_NAMES if name in catalog and _is_lead(catalog[name], catalog)), None)
    if lead is None:
        return None
    dated = [other for other in catalog.values() if names_a_date(other.text("units")) and not other.file.is_grid]
    if any(other.name == VALID_TIME or other.text("standard_name") == "time" for other in dated):
        return None
    starts = [other for other in dated if _CF_START in (other.name, other.text("standard_name"))]
    plain = [other for other in dated if other.name == "time" and other.text("standard_name") != _CF_START]
    if plain and (starts or lead.name == _CF_LEAD):  # as in CF, where `time` is the valid time
        return None
    starts += plain + [other for other in dated if other.name == "init_time"]
    return StartAndLead(starts[0], lead) if starts else None
