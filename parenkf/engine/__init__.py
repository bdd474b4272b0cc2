"""One update of a distributed ensemble: the filters joined to the decomposition."""
