"""Jobs: durable exchanges that nobody has to wait for. They wait on disk, and run on the engine like any other."""

from aifu_server.db.jobs import Job, JobState, Link, Phase, Terms
from aifu_server.db.sqlite.statements import Statement
from aifu_server.service.jobs.api import Jobs
from aifu_server.service.jobs.hooks import Callback, Hooks

__all__ = ["Callback", "Hooks", "Job", "JobState", "Jobs", "Link", "Phase", "Statement", "Terms"]
