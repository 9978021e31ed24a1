"""What the default samplers' moves need beyond those of the shared hierarchy."""
