"""Plan a job and run its tasks, on threads or on Dask. Nothing else imports `distributed`."""
