"""The oracle, and ways to run the schemes in memory and over all their randomness."""
