"""Conditional simulation: equally likely fields that honour the samples. Start at `members.py`."""
