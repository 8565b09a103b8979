"""The ``geomstats-shrink`` command.

It parses arguments, calls the public library and writes files, so Python can do whatever
it can. A `run` writes the maps, the tables and the `report` into a draft folder, which
`output` publishes whole.
"""
