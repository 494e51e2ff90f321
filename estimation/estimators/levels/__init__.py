"""One treatment with many levels, such as the school a pupil attends."""
