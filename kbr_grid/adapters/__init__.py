"""Internal: translate labelled fields and checked arguments into a `Problem`, and label its `Result`."""
