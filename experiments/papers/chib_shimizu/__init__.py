"""Chib and Shimizu (2023): the logit with consideration sets."""
