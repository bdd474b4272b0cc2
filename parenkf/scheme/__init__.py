"""The filter, built from the settings once. Start at `scheme.py`; `features.py` says what goes with what."""
