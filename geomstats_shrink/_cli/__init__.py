"""The ``geomstats-shrink`` command.

A run goes one way. `reading` checks all headers, looks at every subject once, and feeds
an estimator. `results` then writes the maps, the tables and the `report` into a draft
folder, which `output` publishes whole.
"""
