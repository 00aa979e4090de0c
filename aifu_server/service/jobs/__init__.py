"""Jobs: durable exchanges that nobody has to wait for. They wait on disk, and run on the engine like any other."""

from aifu_server.service.jobs.hooks import Callback, Hooks
from aifu_server.service.jobs.jobs import Jobs
from aifu_server.state.jobs import Job, JobState, Link, Phase, Terms
from aifu_server.state.statements import Statement

__all__ = ["Callback", "Hooks", "Job", "JobState", "Jobs", "Link", "Phase", "Statement", "Terms"]
