"""Internal: many files as one lazy series, and its result cut into one for each file again.

`survey` looks at each file once and sorts them into those that fit together. `joining` makes the Dataset, whose
blocks `reading` reads with few files open. `instalments` computes the result a few files at a time, and `splitting`
gives each part its own file's metadata.
"""
