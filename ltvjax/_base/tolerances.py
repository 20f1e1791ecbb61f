"""The relative tolerances that decide how accurate a figure is.

Most bound the gap between steps of two sizes. The finer result is the one returned, and
with steps of fifth order it is some 30 times better. docs/limits.md has the upshot.
"""

# A function of time, as polynomial pieces. All else rests on it, so it is the finest.
TABLE = 1e-10
GRAMIAN = 3e-8

# `h2_norm` and `h2_error`, for six digits. A norm that only stands beside an error
# needs fewer.
NORM, ERROR, NORM_BESIDE_ERROR = 3e-6, 1e-5, 1e-4
# Frozen cells converge slowly. Where more of them are dear, this gives four digits.
LARGE_RINGING = 2e-4
# The trace formula errs by about this many rounding errors of its largest term.
CANCELLATION = 1e4
# In each step of a gradient, which comes out some 100 times better.
GRADIENT_STEP = 1e-5

# The squared figures of a reduction, for three digits. A model with spikes converges
# unevenly, so its finer value is hardly the better one.
REDUCED_NORM, REDUCED_ERROR, ROUGH_MODEL = 1e-3, 3e-2, 4e-3
PLANT_FIGURES = REDUCED_NORM, REDUCED_ERROR / 3

# The worst-case gain; and a Riccati gain, whose finer table is 16 times better.
GAIN, RICCATI = 2e-4, 3e-6
# The user's own grid is never refined. A gap past these is reported.
NORM_ON_GIVEN_GRID, ON_GIVEN_GRID = 1e-3, 1e-2

# A projection keeps singular values down to this share of the largest. The second is
# enough for a gradient to 0.1 %. The third is a share of those that the model drops.
PROJECTION, PROJECTION_TO_DIFFERENTIATE, PROJECTION_TO_REDUCE = 1e-7, 1e-6, 1e-4
# The factor on that third share which brings a reduction's gradient to 0.1 % too.
FINER_TO_DIFFERENTIATE = 0.1
# How closely a richer projection must give the same error. Its own figure is the one
# reported, and is some ten times closer still.
CONFIRMED = 1e-2
# A model that missed its aim is noisy to measure, and no projection would improve it.
CONFIRMED_IF_INACCURATE = 5e-2
