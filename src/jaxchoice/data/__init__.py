"""Reading and validating data, and turning formulas into design matrices."""
