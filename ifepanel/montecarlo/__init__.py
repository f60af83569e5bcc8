"""Monte Carlo studies that run in parallel and resume where they stopped.

``python -m ifepanel.montecarlo --help`` lists the studies behind the documentation.
"""

from ifepanel.montecarlo.replication import Study
from ifepanel.montecarlo.runner import run, summarize

__all__ = ["Study", "run", "summarize"]
