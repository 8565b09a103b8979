"""The mean estimators: thin classes that join a summary to a rule."""
