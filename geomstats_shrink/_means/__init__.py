"""The mean estimators, each in a file with its result."""
