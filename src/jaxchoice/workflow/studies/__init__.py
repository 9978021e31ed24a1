"""Studies that fit several variants of one model to the same data, and compare them."""
