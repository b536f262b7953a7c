"""Every setting of the fit and of the detector, with its reason. Costs and gains are log-likelihoods, in nats."""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    steps: int
    tolerance: float  # the nats that a refit may leave ungained


# Descent.
ROUGH = Effort(8, 0.3)  # while the model still changes: the next refit finishes what this one leaves
FINE = Effort(30, 1e-3)  # at last: every parameter is then within a twentieth of its deviation
CLUTTER_TOLERANCE = 0.02  # for each parameter, or 0.2 deviations: clutter leaves long, flat valleys
CLUTTER_STEPS = 2  # of a round in clutter: the first solves for the gains, and the next round goes on from there
MODEL_ERROR = 0.03  # of one noise deviation, in all of an echo: what interpolation over the band may get wrong

# Tests.
RULED_OUT = math.log(1000)  # an explanation this much less likely than another is not mentioned
SMALL_GAIN = 2.0  # a change that gains no more than this is not worth following up
TEST_LEVEL = 1e-4  # the chance with which clean data may pass any one test for a fault
TEST_MARGIN = -math.log(TEST_LEVEL)  # a Bayes factor passes 1 / TEST_LEVEL with at most that chance
# Noise splits one target in two as often as 13 independent tests would pass. A wrong split spoils a good estimate, so
# it is held to the false-alarm rate even with 150 targets.
SPLIT_TESTS = 13 * 150
LEAST_NOVELTY = 1e-3  # an atom that the present targets can mimic more closely than this is not told from them
MOST_REMOVED = 0.25  # of the samples: more than this is no burst, but what the noise is like
DEAD_GAIN = 0.25  # of what the fit expects: nine times the usual error of a channel
NOISE_SPANS = 8  # of the pulse train, each with its own noise level: enough to follow a window
LEAST_CORRELATION = 0.1  # a large frame can show less, but that moves no error bar by more than a tenth

# Search.
BATCH_SPAN = 100  # in power. A weaker peak waits a round, since errors of ordinary hardware make ghosts 20 dB down
SCAN_CELLS = 1 << 22  # of a scan that is cheap beside a refit; larger grids are first ranked by range bin
LONGEST_RUN = 16  # of targets that are added on trust: noise that is not white would lead one on without end
BEAM_WIDTH = 5  # runs that are followed at once in a crowded range bin
MODEL_VOTERS = 3  # echoes that choose the propagation: the strongest say the most, and one may be no point
PLAUSIBLE = 3 * RULED_OUT  # a forecast without a refit rules out only the aliases that look this much worse
ALIAS_BEAM = 32  # sets of aliases that are followed at once, and the most that are refitted

# Clutter and extended objects.
SAME_PEAK = 0.7  # resolution cells: sources that are closer show as one peak
MOST_WAVES = 8  # plane waves that are tried in place of a clutter cell; half as many are reported for one
MOST_PAIRS = 256  # antenna pairs of a clutter cell; a larger array leaves clutter to points
LEAST_GROWTH = 0.05  # clutter has no weakest echo, so the search stops when a round adds under 5% more cells
ALONE = 2.0  # cells; points further apart do not cancel each other
ONE_PEAK = 0.8  # share of a pair's energy that a single point explains
CANCELLING = 1.3  # a pair's amplitude over that point's
MOST_CANCELLING = 4.0  # equal, opposed targets 0.4 cells apart reach 1.9
LEAST_PEAK = 0.25  # of a cluster's further peaks over its first

# Work at once, to stay in a core's cache. Results do not depend on the number of cores.
BLOCK_ENTRIES = 1 << 16
