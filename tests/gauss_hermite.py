"""Logit shares over normal tastes, by a product rule that is exact to many digits."""

import numpy as np
import scipy.optimize
import scipy.special


class Quadrature:
    def __init__(self, dim, points=70):
        line, weights = np.polynomial.hermite_e.hermegauss(points)
        self.nodes = np.stack(np.meshgrid(*[line] * dim), -1).reshape(-1, dim)
        self.masses = np.prod(np.meshgrid(*[weights / weights.sum()] * dim), 0).ravel()

    def utilities(self, utility, slopes):
        """By node and option, with the outside good first."""
        return np.pad(utility + self.nodes @ slopes.T, ((0, 0), (1, 0)))

    def choices(self, utility, slopes):
        return scipy.special.softmax(self.utilities(utility, slopes), 1)

    def shares(self, utility, slopes):
        return self.masses @ self.choices(utility, slopes)

    def inverted(self, shares, slopes):
        def gap(utility):
            return np.log(self.shares(utility, slopes)[1:] / shares)

        return scipy.optimize.fsolve(gap, np.log(shares), xtol=1e-12)
