"""How every schedule divides its time and memory. Results are not sensitive to these, so a few values serve all."""

# Shares of the time that is left.
TRIAL_SHARE = 0.1  # trying a method before choosing it, or a last step that is known to be short
PREPARATION_SHARE = 0.25  # presolving, planning, or finding a start
MAIN_SHARE = 0.5  # a main step, when another one follows
ATTEMPT_SHARE = 0.8  # the step that should give the answer; the rest is left to fall back on

# Priced seconds for a call without a time limit.
SHORT_WORK = 1.0  # one step of a query
QUERY_WORK = 3.0  # a query
TIGHTENING_WORK = 10.0  # a tightening or a fit

# Work that a deadline interrupted is tried again only by a call that has this many times as long.
SECOND_CHANCE = 2.0

# Shares of the memory limit.
SIDE_MEMORY = 1 / 4  # particles or a beam, beside the tables that they read
RESTING_MEMORY = 1 / 25  # tables that are kept between calls

# A bound is not tightened for fewer nats than this, unless the user asks.
TOLERANCE = 1e-3
# A bound that only guides a sampler is not tightened for fewer nats than this.
PROPOSAL_TOLERANCE = 0.02
