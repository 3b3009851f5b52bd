"""Whether an answer, or its derivative, can be believed."""
