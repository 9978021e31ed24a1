"""The normal hierarchy of subjects' coefficients, which the families of choices share."""
