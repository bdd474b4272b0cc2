import re
import typing

import pytest

from parenkf import InputError
from parenkf.config.loading import load_config
from parenkf.config.tables import Config, Section
from parenkf.scheme.features import refuse_conflicts

from support import ROOT


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("localization.cutof_km=1", "did you mean 'cutoff_km'"),
        ("filter.cutoff_km=1", r"under \[localization\]"),
        ("filter.method=eakf", "'ensrf'"),
        ("localization.cutoff_km=-5", "localization.cutoff_km"),
        ("inflation.prior=nan", "inflation.prior"),
        ("bounds.q=[1, 0]", "bounds.q"),
        ("nonsense", "section.key=VALUE"),
        ("model.options.a=" + "[" * 40 + "]" * 40, "nested"),
        ("filter.method=etkf;localization.cutoff=3", "letkf"),
        ("filter.method=letkf;filter.priors=recomputed", "serial filter"),
        ("filter.method=enoi;inflation.rtps=0.5", "static"),
    ],
)
def test_a_bad_setting_is_named(override, words):
    with pytest.raises(InputError, match=words):
        refuse_conflicts(load_config({}, override.split(";")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('[output]\r\ndirectory = "résultat"\r\n'.encode(encoding))
    assert load_config(tmp_path / "a.toml").output.directory == tmp_path / "résultat"


def test_a_later_format_is_refused():
    with pytest.raises(InputError, match="format_version 2"):
        load_config({"format_version": 2})


def test_the_manual_has_every_setting():
    manual = dict(re.findall(r"## `\[(\w+)\]`(.*?)(?=\n## |\Z)", (ROOT / "docs" / "settings.md").read_text(), re.S))
    for name, hint in typing.get_type_hints(Config).items():
        for section in (hint, *typing.get_args(hint)):
            if isinstance(section, type) and issubclass(section, Section):
                assert [key for key in section.__struct_fields__ if f"`{key}`" not in manual[name]] == []
