"""From fitted groups to published files, MLflow and Prefect."""
