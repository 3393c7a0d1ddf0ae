"""Turn a scenario file into something that can be run."""
