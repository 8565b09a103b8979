"""From stacks of matrices to per-site summaries."""
