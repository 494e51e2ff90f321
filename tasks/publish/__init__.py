"""The run's folder and its record in MLflow.

A run's `Findings` come in, and a folder under runs/ goes out. Open `run_folder` first.
`run_logging` hands the folder to MLflow, and `stored` reads it back.
"""
