"""Internal: read many files as one lazy series, and split its result into one result for each file.

`inspection` opens each file once and groups the files that fit together. `joining` makes the Dataset, whose blocks
`reading` reads with few files open. `batched_compute` computes the result a few files at a time, and `splitting` gives
each part the metadata of its own file.
"""
