"""MCMC moves, and the densities and filters that they need, as pure functions of arrays.

A move that may reject is called `step`, or ends in `_step`. All of them are called in one way:

    state, info = step(key, state, what it is conditioned on, its tuning)

`info` is a `MoveInfo`. Gibbs draws, which never reject, start with `draw_` or `redraw_`, and return
only the draw.
"""
