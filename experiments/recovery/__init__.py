"""Recovery at the default settings, from ordinary truths that are not drawn from the prior."""
