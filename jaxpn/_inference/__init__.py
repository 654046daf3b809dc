"""Statistical inference: from fitted probabilities to scores, sums, bounds and confidence limits.

The functions are pure JAX. They do no I/O and do not check their input. Read the modules in this order:

- `scores`: each row's AIPW scores, and the rule that picks its piece of the bound;
- `sums`: the sums of those scores, which are all that is kept of the rows;
- `moments` and `bounds`: the estimated bounds and their standard errors;
- `score_test` and `skew`: the score test behind the default limits;
- `exact`, with `exact_table`, `mixture` and `betting`: tests that are valid at every sample size;
- `ratio`: the test for a published ratio;
- `intervals`: confidence limits and p-values, from any of those tests.

Estimands, pieces and linear forms are defined in `jaxpn._estimands.estimand`. Array types use these axes:

- `side`: the lower bound of the estimand, then that of its complement, which is 1 minus the upper bound;
- `piece`: the pieces of one side;
- `num_den`: a numerator, then its denominator;
- `arm`: control, then treatment;
- `cell`: the K things that can be observed of a person, such as the outcome's values;
- `term`: the 2K - 1 terms of a linear form: 1, then each arm's probabilities of the cells but the first;
- `n`: the rows of data.

"The paper" is Zhang, Wang and Miao, "Statistical inference for the probability of necessity for causal
attribution" (arXiv:2504.08294).
"""
