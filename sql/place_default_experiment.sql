-- SQLite. MLflow would put its default experiment's files in the current folder.
UPDATE experiments SET artifact_location = :root || '/0' WHERE experiment_id = 0;
