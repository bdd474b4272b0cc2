"""Where a run's observations come from."""

from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.windows.file_feed import FileFeed
from parenkf.workflows.windows.twin_feed import TwinFeed
from parenkf.workflows.windows.window import Feed


def feed_for(experiment: Experiment) -> Feed:
    """Collective."""
    return TwinFeed(experiment) if experiment.config.twin else FileFeed(experiment)
