"""This package formats saved tables for people to read."""
