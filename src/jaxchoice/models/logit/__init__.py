"""The hierarchical logit, with or without latent consideration sets (Chib and Shimizu 2023)."""
