"""A study of files, from their names to a source.

`opening` checks the headers and makes `subjects`. `survey` reads each subject once, to
check it against the first and to settle the mask, and leaves a copy in `scratch`.
`source` then hands tiles to the engine. `api` is the public face of all that.
"""
