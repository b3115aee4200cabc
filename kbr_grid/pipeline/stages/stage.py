"""The signature that all stages share."""

from __future__ import annotations

from collections.abc import Callable

from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import Result
from kbr_grid.pipeline.tasks import Executor

Solver = Callable[[Problem, Settings, Executor], Result]
"""Solves a problem through the stages that lie further inside, and the base."""
Stage = Callable[[Problem, Settings, Executor, Solver], Result]
