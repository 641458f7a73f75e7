"""The files that users write: workflows and cluster profiles."""
