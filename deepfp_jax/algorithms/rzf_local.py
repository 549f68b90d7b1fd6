"""Local RZF: under joint transmission, each station nulls its own users on its own antennas.

Its budget goes to its streams by the root of its share of each one's gain. It needs no channel of
another station, apart from the users' receive modes. With one station per user it is `rzf`.
"""

import dataclasses

from deepfp_jax.algorithms import rzf

METHOD = dataclasses.replace(rzf.METHOD, start="rzf-local")
