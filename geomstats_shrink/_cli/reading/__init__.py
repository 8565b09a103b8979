"""From a study's files to the arrays that the estimators take."""
