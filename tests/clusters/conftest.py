from tests.jobs.processes import long_job, start

__all__ = ["long_job", "start"]
