"""From rows H·x′ to the update of the state."""
