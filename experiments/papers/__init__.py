"""A folder for each paper, with its studies and their configs."""
