"""Kim, DeSarbo and Fong (2018): the probit mixture with variable selection."""
