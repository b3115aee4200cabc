"""Internal: the stages of `solve`. Each changes a problem, has it solved, and changes the result back."""
