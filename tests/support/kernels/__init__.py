"""The suite that every back end passes, and a stand-in for a GPU."""
