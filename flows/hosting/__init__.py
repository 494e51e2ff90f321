"""The settings and the servers that flows run against.

A workspace comes in, and running servers for Prefect and MLflow, or a Dask cluster, go out. Open
`servers` first.
"""
