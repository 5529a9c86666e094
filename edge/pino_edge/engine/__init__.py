"""One update within its budget: the stages, and what each link remembers."""
