"""Running a planner: the evaluator, its log and checkpoints, and the link to pymoo."""
