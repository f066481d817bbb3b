"""The command line, its configs, the stage cache and MLflow tracking.

To follow ``nsde-risk run``, read ``cli/run.py``, which checks and launches the jobs; ``task.py``,
which wraps each job in an MLflow run; and ``outputs.py``, which does the study and saves it.
"""
