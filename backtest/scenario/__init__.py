"""From a scenario file to something that can be run."""
