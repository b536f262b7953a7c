"""Finding what the model lacks, compensating for it, and putting it into words."""
