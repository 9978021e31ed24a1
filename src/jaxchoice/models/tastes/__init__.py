"""The normal hierarchy of subjects' coefficients, which the logit and conjoint models share."""
