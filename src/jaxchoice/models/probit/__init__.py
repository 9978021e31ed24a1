"""The multivariate probit mixture of Kim, DeSarbo and Fong (2018)."""
