"""Finding what marks a variable's land: by the settings, or else by the model's convention."""

from parenkf.config import tables
from parenkf.errors import InputError, suggestion
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.coordinates import fitted, lies_on
from parenkf.state.masks import Land


class LandFinder:
    """A setting that names no variable, like a convention, is for those that are analysed."""

    def __init__(self, catalog: Catalog, ensemble: tables.EnsembleSettings, convention: Convention) -> None:
        self.catalog = catalog
        self._analysed = set(ensemble.variables)
        self.settings = ensemble
        self.convention = convention

    def missing_in(self, name: str) -> tuple[float, ...]:
        """The values that stand for land in a variable, beyond those that its file declares."""
        setting = self.settings.missing
        given = setting.get(name, []) if isinstance(setting, dict) else setting * (name in self._analysed)
        unused = [0.0] if name in self.convention.zero_if_unused else []
        return (*(given if isinstance(given, list) else [given]), *self.convention.missing_values(), *unused)

    def _named(self, variable: Variable, key: str) -> Variable | None:
        setting = getattr(self.settings, key)
        if isinstance(setting, dict):
            names = [setting[variable.name]] if variable.name in setting else []
        else:
            names = setting if variable.name in self._analysed else []
        absent = {name for name in names if name not in self.catalog}
        if absent:
            name = min(absent)
            raise InputError(
                f"ensemble.{key}: no variable {name!r} in the members or grid.file; {suggestion(name, self.catalog)}"
            )
        masks = [self.catalog[name] for name in names]
        fitting = [mask for mask in masks if lies_on(mask, variable)] or [m for m in masks if fitted([m], variable)]
        fitting = [mask for mask in fitting if len(mask.long_dims) == max(len(m.long_dims) for m in fitting)]
        if len(fitting) > 1:
            raise InputError(
                f"ensemble.{key}: {fitting[0].name} and {fitting[1].name} both fit {variable.name}; "
                f'give each variable its own, as {{ {variable.name} = "{fitting[0].name}" }}'
            )
        if names and isinstance(setting, dict) and not fitting:
            raise InputError(
                f"ensemble.{key}: {names[0]} {masks[0].shape} does not fit {variable.name} {variable.shape}"
            )
        return next(iter(fitted(fitting, variable) or ()), None)

    def mask_of(self, variable: Variable) -> Land | None:
        """The mask that the settings name for a variable, or else its model's."""
        mask = self._named(variable, "mask")
        if mask:
            return Land(mask)
        count = self._named(variable, "wet_levels")
        if count:
            return Land(count, counts_levels=True)
        is_read_state = variable.name in self.settings.auxiliary and variable.name in self.convention.state
        return self.convention.land(variable) if variable.name in self.settings.variables or is_read_state else None
