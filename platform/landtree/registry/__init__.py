"""Tracking and model lookups: the one place that knows MLflow."""

import os

# MLflow reads this when it is imported. A user who wants its telemetry can set it to false.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
