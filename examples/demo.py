"""Bound ln Z of a small Markov network, a Bayesian network, and a grid that is far too large for exact inference."""

import warnings

warnings.filterwarnings("ignore", category=FutureWarning)  # pgmpy warns about itself on import.

from pgmpy.factors.discrete import TabularCPD  # noqa: E402
from pgmpy.models import DiscreteBayesianNetwork  # noqa: E402

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass  # noqa: E402

print("A 10x10 spin glass, as a pgmpy Markov network. Elimination fits, so the bound on ln Z is exact.")
model = spin_glass(10)
print(FractionalCoveringInference(model).tighten())

print("\nA Bayesian network, where Z is the probability of the evidence.")
network = DiscreteBayesianNetwork([("rain", "wet"), ("sprinkler", "wet")])
network.add_cpds(
    TabularCPD("rain", 2, [[0.8], [0.2]]),
    TabularCPD("sprinkler", 2, [[0.6], [0.4]]),
    TabularCPD("wet", 2, [[1.0, 0.1, 0.2, 0.01], [0.0, 0.9, 0.8, 0.99]], ["rain", "sprinkler"], [2, 2]),
)
infer = FractionalCoveringInference(network)
print(f"ln P(wet = 1) = {infer.tighten({'wet': 1}).upper_bound:.4f}, and rain given that:")
print(infer.query(["rain"], {"wet": 1}))

print("\nA 40x40 spin glass. Exact elimination would need a table of 2^40 entries.")
model = spin_glass(40)
for inference in (FractionalCoveringInference, ConditionalCoveringInference):
    infer = inference(model)
    result = infer.tighten(time_limit=4)
    print(f"{inference.__name__}: ln Z <= {result.initial_upper_bound:.2f} before, {result.upper_bound:.2f} after")
print(f"Lower bound: ln Z >= {infer.log_partition_lower_bound():.2f}")
print(infer.estimate(time_limit=4))
