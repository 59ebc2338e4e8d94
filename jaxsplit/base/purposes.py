"""The second counter words that keep apart the draws of several modules from one stream.

A step's own noise, and a method's `State.draw`, use small words. These lie far above them.
"""

AUDIT = 2**28
"""The checks that follow a run."""
ENTRANCE = 2**29
"""The choice of the state in which a cycle starts."""
CHOICE = 2**29 + 1
"""The choice among the candidates for a step, while a guide is being learned."""
START = 2**29 + 2
"""The draw of a start from its law, and the moves that explore it."""
TAILS = 2**29 + 3
"""The draw of a start from the tails of its law."""
BRIDGE = 2**30
"""The extremes of a Brownian bridge between two steps."""
OWN_TRAINING = 2
"""With a first word of zero, `learn_guide`, apart from every replica under the same key."""
FINAL = 1
"""With a first word of zero, the draws or paths of a weighted method that enter its estimate."""
