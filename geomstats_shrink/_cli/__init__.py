"""The ``geomstats-shrink`` command.

A run goes one way: headers (`inputs`), one look at every subject (`survey`), the fit
(`study`), then maps, tables and the report, which `results` publishes together.
"""
