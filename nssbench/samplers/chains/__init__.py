"""Plain Markov chains, which give a posterior and no evidence.

`PlainChains` in `loop` runs the warm-up and the draws, and judges the mixing. `Slice` and `AdaptedChains`
supply the transitions. `NUTS` and `AdjustedMicrocanonical` are the two kinds of adapted chain.
"""
