"""From rows H·x′ to the update of the state.

Start at preparing.py, which joins the sweep in sweep.py to the stages in state_update.py.
"""
