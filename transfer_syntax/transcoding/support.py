"""Goes when its users have moved."""

from transfer_syntax.transcoding.obstacles import syntax_obstacle
from transfer_syntax.transcoding.syntaxes import ALWAYS_LOSSY_SYNTAXES, LOSSY_METHODS

__all__ = ["ALWAYS_LOSSY_SYNTAXES", "LOSSY_METHODS", "syntax_obstacle"]
