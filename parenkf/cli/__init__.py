"""The `parenkf` command."""
