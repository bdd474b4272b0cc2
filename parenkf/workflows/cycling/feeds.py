"""Where a run's observations come from."""

from parenkf.workflows.cycling.file_feed import FileFeed
from parenkf.workflows.cycling.twin_feed import TwinFeed
from parenkf.workflows.cycling.window import Feed
from parenkf.workflows.forecasting.experiment import Experiment


def feed_for(experiment: Experiment) -> Feed:
    """Collective."""
    return TwinFeed(experiment) if experiment.config.twin else FileFeed(experiment)
