-- SQLite. MLflow stores where each run's files are as an absolute address, and has no way to
-- change it. These follow a workspace that was moved or copied.
UPDATE experiments
SET artifact_location = moved(artifact_location)
WHERE artifact_location <> moved(artifact_location);

UPDATE runs
SET artifact_uri = moved(artifact_uri)
WHERE artifact_uri <> moved(artifact_uri);
