"""The parts of `parenkf tune`."""
