"""Changing some settings: in a `Config`, or in the text of a config, whose comments and order stay."""

from collections.abc import Mapping
from typing import Any

from msgspec import structs

from parenkf.config.tables import Config

Changes = Mapping[str, Any]  # by dotted key; None takes a setting out


def changed_config(config: Config, changes: Changes) -> Config:
    """With other values for some `section.key`. They are not checked."""
    for dotted, value in changes.items():
        section, key = dotted.split(".")
        config = structs.replace(config, **{section: structs.replace(getattr(config, section), **{key: value})})
    return config


def changed_text(text: str, changes: Changes) -> str:
    """Return the TOML text with these changes. A key may have any depth."""
    import tomlkit

    document = tomlkit.parse(text)
    for dotted, value in changes.items():
        *sections, key = dotted.split(".")
        table: Any = document
        for section in sections:
            if section not in table:
                table[section] = tomlkit.table() if table is document else tomlkit.inline_table()
            table = table[section]
        if value is None:
            table.pop(key, None)
        elif isinstance(value, Mapping):
            inline = tomlkit.inline_table()
            inline.update(value)
            table[key] = inline
        else:
            table[key] = value
    return tomlkit.dumps(document)
