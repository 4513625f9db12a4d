"""Planning, sending and verifying retrievals from one version of a dataset."""
