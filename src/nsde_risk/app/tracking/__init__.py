"""MLflow: the store, a job's run, and the logged model."""
