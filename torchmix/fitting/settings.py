"""Every setting of the fit and of the detector, with its reason. Costs and gains are log-likelihoods, in nats."""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    steps: int
    tolerance: float  # the nats that a refit may leave ungained


# Descent.
ROUGH = Effort(8, 0.3)  # while the model still changes: the next refit finishes what this one leaves
GLANCE = Effort(3, 1.0)  # at a rival explanation of a raw frame, which is seldom a close call
FINE = Effort(30, 1e-3)  # at last: every parameter is then within a twentieth of its deviation
TRIAL = Effort(FINE.steps, ROUGH.tolerance)  # of another model, which may start far from its minimum
CELL_TOLERANCE = 0.02  # for each parameter, or 0.2 deviations
CELL_ERROR = 0.03  # of a cell's echo, by which its migration may be off: no real echo is truer to its model
CELL_ROUND = Effort(2, 1.0)  # the first step solves for the gains, and the next round goes on from there
MODEL_ERROR = 0.03  # of one noise deviation, in all of an echo: what interpolation over the band may get wrong

# Tests.
RULED_OUT = math.log(1000)  # an explanation this much less likely than another is not mentioned
SMALL_GAIN = 2.0  # a change that gains no more than this is not worth following up
TEST_LEVEL = 1e-4  # the chance with which clean data may pass any one test for a fault
TEST_MARGIN = -math.log(TEST_LEVEL)  # a Bayes factor passes 1 / TEST_LEVEL with at most that chance
# Noise splits one target in two as often as 13 independent tests would pass. A wrong split spoils a good estimate, so
# it is held to the false-alarm rate even with 150 targets.
SPLIT_TESTS = 13 * 150
DECOY_RATIO = 4.0  # of what a fault gains over what clutter alone would, which has few degrees of freedom
LEAST_NOVELTY = 1e-3  # an atom that the present targets can mimic more closely than this is not told from them
BURST_SKIRT = 4  # samples to either side: the ringing of a receiver's filter
MOST_REMOVED = 0.45  # of the samples: the median that shows a burst must not be one itself
DEAD_GAIN = 0.25  # of what the fit expects: nine times the usual error of a channel
MOST_COSINES = 256  # of a smooth gain: their matrix is factored at each refit
LEAKAGE_CELLS = 1.5  # of range: the antennas, the radome and the receiver's high-pass filter
LEAKAGE_ZONE = 2 * LEAKAGE_CELLS  # within which a still cell may hold some of that
NOISE_SPANS = 8  # of the pulse train or of a pulse, each with its own noise level: enough to follow a window
FLOOR_CELLS = 16  # of range to either side, whose residual shows the noise around a point
FLOOR_SURPRISE = 3.0  # deviations by which a local floor must differ from the fit's noise level to count
RAISED_LEVEL = 1.5  # of the noise at one range: a smaller rise is allowed for, but not worth a message
SIDEBAND_SHARE = 0.1  # of an echo's power: a modulation by 0.6 radians
SURVEYED_CELLS = 8  # in which the antennas' wiring is checked
PLANE_SHARE = 0.8  # of a cell's power that one plane wave explains on ordinary hardware: phases off by 27 degrees
LEAST_CORRELATION = 0.1  # a large frame can show less, but that moves no error bar by more than a tenth

# Search.
BATCH_SPAN = 100  # in power. A weaker peak waits a round, since errors of ordinary hardware make ghosts 20 dB down
SCAN_CELLS = 1 << 22  # of a scan that is cheap beside a refit; larger grids are first ranked by range bin
MOST_ROUNDS = 16  # of a search, each of which lowers the cost
LONGEST_RUN = 16  # of targets that are added on trust: noise that is not white would lead one on without end
BEAM_WIDTH = 5  # runs that are followed at once in a crowded range bin
MODEL_VOTERS = 3  # echoes that choose the propagation: the strongest say the most, and one may be no point
PLAUSIBLE = 3 * RULED_OUT  # a forecast without a refit rules out only the aliases that look this much worse
NEAR_ALIAS = 0.9  # the coherence of an alias that usual errors of the channels can make perfect
ALIAS_BEAM = 32  # sets of aliases that are followed at once, and the most that are refitted

# Cells and extended objects.
SMALL_ARRAY = 64  # antenna pairs, up to which a raw frame starts from cells
LEAST_ERROR = 1e-5  # of an echo's energy, or 0.2 degrees: no real array is better
MOST_ERROR = 0.1  # or 18 degrees. What leaves more is no one echo
ERROR_MARGIN = 10  # the array's error is measured on the cleanest cell, and others have up to so many times as much
CLEAR_PEAK = 100  # over the noise in each channel: a peak that anyone would see in a windowed FFT
DIFFUSE_MARGIN = 3.0  # nats for choosing the level of a diffuse rest, among some twenty
SAME_PEAK = 0.7  # resolution cells: sources that are closer show as one peak
MOST_WAVES = 8  # plane waves that are sought in one cell; half as many are reported of one that is no points
MOST_USED = 0.6  # of a cell's dimensions by its plane waves; the others show whether they fit
MOST_PAIRS = 256  # antenna pairs of a clutter cell; a larger array leaves clutter to points
LEAST_GROWTH = 0.05  # clutter has no weakest echo, so the search stops when a round adds under 5% more cells
ALONE = 2.0  # cells; points further apart do not cancel each other
ONE_PEAK = 0.8  # share of a pair's energy that a single point explains
CANCELLING = 1.3  # a pair's amplitude over that point's
MOST_CANCELLING = 4.0  # equal, opposed targets 0.4 cells apart reach 1.9
LEAST_PEAK = 0.25  # of a cluster's further peaks over its first

# Work at once, to stay in a core's cache. Results do not depend on the number of cores.
BLOCK_ENTRIES = 1 << 16
