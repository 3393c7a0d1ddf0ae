"""This package lays findings, tables and charts out as pages."""
