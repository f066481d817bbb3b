"""Command line, pipeline, stage cache and MLflow tracking."""
