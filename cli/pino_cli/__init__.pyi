from .solving import make_solver, solve
from .spawn import spawn_server

__all__ = ["make_solver", "solve", "spawn_server"]
