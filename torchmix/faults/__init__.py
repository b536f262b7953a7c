"""Finding what the model lacks, mending it, and putting it into words."""
