"""Integrating shares over consumers: the nodes, where they are aimed, and the shares' inversion."""
